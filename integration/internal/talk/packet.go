package talk

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"kvd/integration/internal/harness"
	"kvd/proto/packet"
)

// Packet is the typed-packet protocol.
var Packet = &Protocol{
	Name: "packet", Label: "packet", Addr: func(n *harness.Node) string { return n.PacketAddr },
	Verbs: without(packet.New(nil, nil).Verbs, "LOGIN"),
	Encode: func(r Request) []byte {
		if r.Words == nil {
			r.Words = fileWords(r)
		}
		frame := append([]byte{'c', 4, 0, 0, 0, byte(1 + len(r.Words)), 'k', byte(len(r.Verb))}, strings.ToLower(r.Verb)...)
		for _, word := range r.Words {
			if word == r.Value {
				frame = append(binary.BigEndian.AppendUint32(append(frame, 'B'), uint32(len(word))), word...)
				continue
			}
			frame = binary.BigEndian.AppendUint32(append(frame, 'S'), uint32(4*len(word)))
			for _, ascii := range []byte(word) {
				frame = append(frame, 0, 0, 0, ascii)
			}
		}
		return frame
	},
	Announce: func(size int) []byte {
		return binary.BigEndian.AppendUint32([]byte("c\x04\x00\x00\x00\x01B"), uint32(size))
	},
	Garbage: "GET / HTTP/1.1\r\n\r\n",
	greet: func(c *Conn, login Login) (err error) {
		if login.Role != "" {
			_, err = c.Do(Request{Verb: "LOGIN", Words: []string{login.Role, login.Password}})
		}
		return err
	},
	read: readMessage,
}

func readMessage(in *bufio.Reader) (reply Reply, err error) {
	head, err := readWord(in)
	count, _ := strconv.Atoi(head)
	words := make([]string, count)
	for i := 0; i < count && err == nil; i++ {
		words[i], err = readWord(in)
	}
	if err != nil {
		return reply, err
	}
	cas := words[count-1]
	if count > 2 {
		cas, reply.Value = words[count-2], words[count-1]
	}
	reply.Number, _ = strconv.ParseInt(cas, 10, 64)
	if words[0] == "error" || words[0] == "ended" {
		return Reply{}, refusal(int(reply.Number), reply.Value)
	}
	return reply, nil
}

func readWord(in *bufio.Reader) (string, error) {
	kind, err := in.ReadByte()
	if err != nil {
		return "", err
	}
	width := 1
	if kind == 'S' || kind == 'B' {
		width = 4
	}
	payload, err := readSized(in, width)
	switch {
	case err != nil:
		return "", err
	case kind == 'v' || kind == 'r' || kind == 'i':
		return fmt.Sprint(int32(binary.BigEndian.Uint32(payload))), nil
	case kind == 's' || kind == 'S':
		runes := make([]rune, len(payload)/4)
		_, err := binary.Decode(payload, binary.BigEndian, runes)
		return string(runes), err
	}
	return string(payload), nil
}
