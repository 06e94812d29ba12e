package talk

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"strings"

	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/filecmd"
	"kvd/proto/obig"
	"kvd/proto/obig/binframe"
	"kvd/proto/obig/textframe"
	"kvd/service/auth"
)

// Text is obigstore's text framing, with the table and the file commands.
var Text = &Protocol{
	Name:     "text",
	Label:    "obigstore",
	Addr:     obigAddr,
	Verbs:    append(namesOf(obig.TextCommands()), filecmd.Names()...),
	Encode:   encodeText,
	Announce: func(size int) []byte { return fmt.Appendf(nil, "@1\r\n*1\r\n$%d\r\n", size) },
	Garbage:  "@1\r\n*1\r\nGET\r\n",
	greet:    func(c *Conn, login Login) error { return greetObig(c, login, "TXT") },
	read:     readText,
}

// Binary is obigstore's binary framing, which has only the table commands.
var Binary = &Protocol{
	Name:     "binary",
	Label:    "obigstore",
	Addr:     obigAddr,
	Verbs:    namesOf(obig.BinaryRequests()),
	Encode:   encodeBinary,
	Announce: announceBinary,
	Garbage:  strings.Repeat("x", 20),
	greet:    func(c *Conn, login Login) error { return greetObig(c, login, "BIN") },
	read:     readBinary,
}

func encodeText(r Request) []byte {
	if r.Words == nil {
		r.Words = fileWords(r)
	}
	frame := textframe.AppendID(nil, "1")
	frame = textframe.AppendArray(frame, 1+len(r.Words))
	frame = textframe.AppendElement(frame, r.Verb)
	for _, word := range r.Words {
		frame = textframe.AppendElement(frame, word)
	}
	return frame
}

func readText(in *bufio.Reader) (Reply, error) {
	f, err := textframe.NewReader(in).Read()
	if f.Kind == textframe.Error {
		return Reply{}, refusal(int(f.Number), "")
	}
	// A file or an event ends with its cas and its value.
	if n := len(f.Elements); n >= 2 {
		cas, _ := textframe.ParseInt(f.Elements[n-2])
		return Reply{cas, string(f.Elements[n-1])}, err
	}
	return Reply{Number: f.Number}, err
}

func encodeBinary(r Request) []byte {
	payload := append([]byte{1, 0, 0, 0}, r.Extprot...) // the id of the extprot format comes first
	frame, sum := binframe.Begin(nil, binframe.ID{}, len(payload))
	sum.Add(payload)
	return sum.End(append(frame, payload...))
}

func announceBinary(size int) []byte {
	header, _ := binframe.Begin(nil, binframe.ID{}, size)
	return header
}

func readBinary(in *bufio.Reader) (Reply, error) {
	_, payload, err := binframe.Read(in, limits.Frame, func(int) error { return nil })
	if err != nil {
		return Reply{}, err
	}
	var status, first int32
	n, _ := binary.Decode(payload, binary.LittleEndian, &status)
	_, _ = binary.Decode(payload[n:], binary.LittleEndian, &first) // not every reply has a body
	switch status {
	case 0:
		return Reply{Number: int64(first)}, nil
	case -7:
		return Reply{}, &Refusal{"-7", kverr.ErrDenied}
	}
	return Reply{}, refusal(int(status), "")
}

func obigAddr(n *harness.Node) string { return n.ObigAddr }

func namesOf(commands []obig.Command) (names []string) {
	for _, cmd := range commands {
		names = append(names, cmd.Name)
	}
	return names
}

// greetObig answers the server's challenge and chooses a framing.
func greetObig(c *Conn, login Login, framing string) error {
	challenge, err := exchange(c, login.Role, 1)
	if err != nil {
		return err
	}
	response := auth.Respond([]byte(login.Password), challenge)
	// "+OK" is followed by two lines of versions.
	if _, err := exchange(c, response, 3); err != nil {
		return err
	}
	_, err = exchange(c, framing+"\r\n0.0.1", 1)
	return err
}

// exchange sends a line of the handshake, reads so many lines, and returns the last.
func exchange(c *Conn, say string, lines int) (last string, err error) {
	if _, err := c.Write([]byte(say + "\r\n")); err != nil {
		return "", err
	}
	for range lines {
		last, err = c.in.ReadString('\n')
		if err != nil {
			return "", err
		}
		if last == "-ERR\r\n" {
			return "", &Refusal{"-ERR", kverr.ErrDenied}
		}
	}
	return strings.TrimSpace(last), nil
}
