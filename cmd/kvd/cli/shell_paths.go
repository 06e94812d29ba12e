package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"kvd/client"
	"kvd/proto/obig/obigclient"
)

// txnStepWords is the number of words in each kind of step of a TXN. The second is a path.
var txnStepWords = map[string]int{"CHECK": 3, "SET": 4, "DEL": 3}

// readPaths returns a command's arguments with its paths read as the kvd commands read
// theirs. If it takes a glob, only the replies about files of the selection are to be shown.
func readPaths(command shellCommand, typed []word) ([]word, selection) {
	args := slices.Clone(typed)
	var files selection
	switch {
	case len(args) == 0 || args[0].isNil():
	case command.name == "TXN":
		for step := args; len(step) >= 2; {
			length, known := txnStepWords[strings.ToUpper(step[0].text)]
			if !known {
				break
			}
			step[1].text = withSlash(step[1].text)
			step = step[min(length, len(step)):]
		}
	case command.name == "STAT", command.name == "GETDIR":
		args[0].text = trimDir(args[0].text)
	case strings.HasPrefix(command.args, "path"):
		args[0].text = withSlash(args[0].text)
	case strings.HasPrefix(command.args, "glob"):
		files = selectFiles(args[0].text)
		args[0].text = files.glob
	}
	return args, files
}

// list runs LS, which prints what kvd ls does.
func (s *shell) list(ctx context.Context, args []word) error {
	if len(args) > 1 {
		return obigclient.CodeBadRequest // which execute turns into the usage
	}
	dir := "/"
	if len(args) == 1 {
		dir = trimDir(args[0].text)
	}
	self, err := s.stat(ctx, dir)
	if err != nil {
		return err
	}
	if !self.IsDir {
		return printRow(s.out, path.Base(dir))
	}
	names, err := s.namesIn(ctx, dir)
	if err != nil {
		return err
	}
	entries := make([]dirEntry, len(names))
	err = inParallel(ctx, len(names), func(ctx context.Context, i int) (err error) {
		entries[i], err = s.stat(ctx, joinPath(dir, names[i]))
		if errors.Is(err, client.ErrNotFound) {
			return nil // it was there when the directory was read
		}
		return err
	})
	if err != nil {
		return err
	}
	for i, name := range names {
		if err := printRow(s.out, name+entries[i].suffix()); err != nil {
			return err
		}
	}
	return nil
}

// stat tells a file from a directory, or fails with client.ErrNotFound, worded for LS.
func (s *shell) stat(ctx context.Context, path string) (dirEntry, error) {
	reply, err := s.conn.Do(ctx, obigclient.Read, obigclient.Text("STAT"), obigclient.Text(path))
	if err != nil {
		return dirEntry{}, err
	}
	fields := reply.Fields()
	cas := fields.Int()
	if cas == client.Missing {
		return dirEntry{}, fmt.Errorf("list %q: %w", path, client.ErrNotFound)
	}
	isDir := cas < 0 // only a directory's is negative
	return dirEntry{Info: client.Info{IsDir: isDir}, path: path}, nil
}

// namesIn returns the names in a directory.
func (s *shell) namesIn(ctx context.Context, dir string) ([]string, error) {
	stream := s.conn.Open(obigclient.Pause, obigclient.Text("GETDIR"), obigclient.Text(dir))
	defer stream.Close()
	var names []string
	for {
		reply, err := stream.Next(ctx)
		if errors.Is(err, io.EOF) {
			return names, nil
		}
		if err != nil {
			return nil, err
		}
		fields := reply.Fields()
		names = append(names, fields.Text())
	}
}
