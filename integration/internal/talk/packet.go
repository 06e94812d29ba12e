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
	Name:     "packet",
	Label:    "packet",
	Addr:     func(n *harness.Node) string { return n.PacketAddr },
	Verbs:    without(packet.New(nil, nil).Verbs, "LOGIN"),
	Encode:   encodeCall,
	Announce: announceCall,
	Garbage:  "GET / HTTP/1.1\r\n\r\n",
	greet:    greetPacket,
	read:     readMessage,
}

// encodeCall sends the verb as a keyword, the value as bytes, and other words as strings.
func encodeCall(r Request) []byte {
	if r.Words == nil {
		r.Words = fileWords(r)
	}
	frame := []byte{'c', 4, 0, 0, 0, byte(1 + len(r.Words))}
	frame = append(frame, 'k', byte(len(r.Verb)))
	frame = append(frame, strings.ToLower(r.Verb)...)
	for _, word := range r.Words {
		if word == r.Value {
			frame = append(frame, 'B')
			frame = binary.BigEndian.AppendUint32(frame, uint32(len(word)))
			frame = append(frame, word...)
			continue
		}
		frame = append(frame, 'S')
		frame = binary.BigEndian.AppendUint32(frame, uint32(4*len(word)))
		for _, ascii := range []byte(word) {
			frame = append(frame, 0, 0, 0, ascii)
		}
	}
	return frame
}

func announceCall(size int) []byte {
	return binary.BigEndian.AppendUint32([]byte("c\x04\x00\x00\x00\x01B"), uint32(size))
}

func greetPacket(c *Conn, login Login) error {
	if login.Role == "" {
		return nil
	}
	_, err := c.Do(Request{Verb: "LOGIN", Words: []string{login.Role, login.Password}})
	return err
}

// readMessage reads a packet that gives a count, and then so many packets.
func readMessage(in *bufio.Reader) (Reply, error) {
	head, err := readWord(in)
	if err != nil {
		return Reply{}, err
	}
	count, _ := strconv.Atoi(head)
	words := make([]string, count)
	for i := range words {
		words[i], err = readWord(in)
		if err != nil {
			return Reply{}, err
		}
	}
	// A message ends with a number, or with a number and a value.
	var reply Reply
	cas := words[count-1]
	if count > 2 {
		cas = words[count-2]
		reply.Value = words[count-1]
	}
	reply.Number, _ = strconv.ParseInt(cas, 10, 64)
	if words[0] == "error" || words[0] == "ended" {
		return Reply{}, refusal(int(reply.Number), reply.Value)
	}
	return reply, nil
}

// readWord reads one packet and returns its payload as text.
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
