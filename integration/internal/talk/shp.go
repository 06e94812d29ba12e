package talk

import (
	"bufio"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"kvd/integration/internal/harness"
	"kvd/proto/shp"
)

// SHP is SHP-1.0 in its textual form.
var SHP = &Protocol{
	Name:     "shp",
	Label:    "shp",
	Addr:     shpAddr,
	Verbs:    shpVerbs,
	Encode:   encodeObject,
	Announce: func(int) []byte { return []byte("!SET\nv") }, // a line has no length
	greet:    func(c *Conn, login Login) error { return greetSHP(c, login, "") },
	read:     readObject,
}

// SHPBinary is SHP-1.0 in BINARY mode. It takes only attributes of under 127 bytes.
var SHPBinary = &Protocol{
	Name:     "shp-binary",
	Label:    "shp",
	Addr:     shpAddr,
	Verbs:    shpVerbs,
	Encode:   encodeSHPPacket,
	Announce: announceSHPPacket,
	Garbage:  "!SET\np/a\nr0\nvx\n\n",
	greet:    func(c *Conn, login Login) error { return greetSHP(c, login, "CBINARY\n") },
	read:     readPackets,
}

// The flags of a packet in BINARY mode.
const (
	shpHasObject = 1
	shpHasData   = 2
	shpContinued = 4
)

// shpHeader lacks the last byte of the flags.
const shpHeader = "\xca\xfe\xf0\x0d\x00\x00\x00\x01\x00\x00\x00"

var shpVerbs = without(shp.New(nil, nil, "").Verbs, "INIT")

func shpAddr(n *harness.Node) string { return n.SHPAddr }

func encodeObject(r Request) []byte {
	lines := append(attributes(r), "x"+hex.EncodeToString([]byte(r.Value)))
	return []byte(strings.Join(lines, "\n") + "\n\n")
}

func encodeSHPPacket(r Request) []byte {
	frame := append([]byte(shpHeader), shpHasObject|shpHasData)
	for _, a := range attributes(r) {
		// In this mode an attribute is its length, its value, and then its one-letter name.
		frame = append(frame, byte(len(a)))
		frame = append(frame, a[1:]...)
		frame = append(frame, a[0])
	}
	frame = append(frame, 0)
	frame = binary.BigEndian.AppendUint32(frame, uint32(len(r.Value)))
	return append(frame, r.Value...)
}

func announceSHPPacket(size int) []byte {
	frame := append([]byte(shpHeader), shpHasData)
	return binary.BigEndian.AppendUint32(frame, uint32(size))
}

// attributes returns a request's attributes without its value, each with its name first.
func attributes(r Request) []string {
	path := "p" + r.Path
	cas := fmt.Sprint(r.Cas)
	if r.Verb == "TXN" {
		return []string{"!TXN", "(o", "cSET", path, "r" + cas, "v" + r.Value, ")"}
	}
	return []string{"!" + r.Verb, path, "r" + cas, "n" + cas, "s0", "t0"}
}

// greetSHP sends INIT, with more attributes if any, and reads its reply.
func greetSHP(c *Conn, login Login, more string) error {
	if login.Role != "" {
		more += "u" + login.Role + "\nk" + login.Password + "\n"
	}
	if _, err := c.Write([]byte("!INIT\nCREPORT\n" + more + "\n")); err != nil {
		return err
	}
	if _, err := readObject(c.in); err != nil { // the greeting
		return err
	}
	_, err := readObject(c.in)
	return err
}

// object holds the attributes of a message by their names.
type object map[byte]string

func (o object) reply() (Reply, error) {
	if failure := o['-'] + o['e']; failure != "" {
		code, _ := strconv.Atoi(failure[:3])
		return Reply{}, refusal(code, failure[4:])
	}
	cas, _ := strconv.ParseInt(o['r'], 10, 64)
	value, err := hex.DecodeString(o['x'])
	return Reply{cas, o['v'] + string(value)}, err
}

func readObject(in *bufio.Reader) (Reply, error) {
	o := object{}
	for {
		line, err := in.ReadString('\n')
		if err != nil {
			return Reply{}, err
		}
		if line == "\n" {
			return o.reply()
		}
		o[line[0]] = line[1 : len(line)-1]
	}
}

func readPackets(in *bufio.Reader) (Reply, error) {
	var data []byte
	o := object{}
	for {
		var header struct{ Sync, ID, Flags uint32 }
		if err := binary.Read(in, binary.BigEndian, &header); err != nil {
			return Reply{}, err
		}
		for header.Flags&shpHasObject != 0 {
			size, _, err := in.ReadRune() // short lengths are plain UTF-8
			if err != nil || size == 0 {
				break
			}
			a, err := readN(in, int(size))
			if err != nil {
				return Reply{}, err
			}
			o[a[size-1]] = string(a[:size-1])
		}
		if header.Flags&shpHasData != 0 {
			piece, err := readSized(in, 4)
			if err != nil {
				return Reply{}, err
			}
			data = append(data, piece...)
		}
		if header.Flags&shpContinued == 0 {
			o['v'] = string(data)
			return o.reply()
		}
	}
}
