package cli

import (
	"cmp"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"

	"kvd/client"
)

// txnBytes is the size at which an import adds no more files to a transaction.
const txnBytes = 1 << 20

// A fileSpool keeps any number of files on disk, in batches that each fit a transaction.
// Add all the files first, and then read them once.
type fileSpool struct {
	count int // of all the files

	file       *os.File
	encoder    *gob.Encoder
	batch      []client.File // not yet on disk
	batchBytes int
}

// newFileSpool makes a spool in a temporary file that has no name, so that nothing is
// left behind however the process ends.
func newFileSpool() (*fileSpool, error) {
	var firstErr error
	for _, dir := range temporaryDirs() {
		file, err := os.CreateTemp(dir, ".kvd-import-")
		if err != nil {
			firstErr = cmp.Or(firstErr, err)
			continue
		}
		if err := os.Remove(file.Name()); err != nil {
			return nil, errors.Join(err, file.Close())
		}
		return &fileSpool{file: file, encoder: gob.NewEncoder(file)}, nil
	}
	return nil, spoolError(firstErr)
}

func spoolError(err error) error {
	return fmt.Errorf("keep the files in a temporary file (TMPDIR says where): %w", err)
}

func (s *fileSpool) close() { _ = s.file.Close() } // nothing in it is needed any more

func (s *fileSpool) add(file client.File) error {
	s.count++
	s.batch = append(s.batch, file)
	s.batchBytes += len(file.Path) + len(file.Value)
	if s.batchBytes < txnBytes && len(s.batch) < txnFiles {
		return nil
	}
	return s.flush()
}

func (s *fileSpool) flush() error {
	if len(s.batch) == 0 {
		return nil
	}
	if err := s.encoder.Encode(s.batch); err != nil {
		return spoolError(err)
	}
	s.batch = nil
	s.batchBytes = 0
	return nil
}

// eachBatch calls use with each batch in turn, until that fails.
func (s *fileSpool) eachBatch(use func([]client.File) error) error {
	if err := s.flush(); err != nil {
		return err
	}
	if _, err := s.file.Seek(0, io.SeekStart); err != nil {
		return spoolError(err)
	}
	decoder := gob.NewDecoder(s.file)
	for {
		var batch []client.File
		err := decoder.Decode(&batch)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return spoolError(err)
		}
		if err := use(batch); err != nil {
			return err
		}
	}
}
