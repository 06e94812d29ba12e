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
	Name: "shp", Label: "shp", Addr: shpAddr, Verbs: shpVerbs,
	Encode: func(r Request) []byte {
		return []byte(strings.Join(attributes(r), "\n") + "\nx" + hex.EncodeToString([]byte(r.Value)) + "\n\n")
	},
	Announce: func(int) []byte { return []byte("!SET\nv") }, // a line has no length
	greet:    func(c *Conn, login Login) error { return initialise(c, login, "") },
	read:     readObject,
}

// SHPBinary is SHP-1.0 in BINARY mode. It takes only attributes of under 127 bytes.
var SHPBinary = &Protocol{
	Name: "shp-binary", Label: "shp", Addr: shpAddr, Verbs: shpVerbs,
	Encode: func(r Request) []byte {
		frame := []byte(shpHeader + "\x03")
		for _, a := range attributes(r) {
			frame = append(append(append(frame, byte(len(a))), a[1:]...), a[0])
		}
		return append(binary.BigEndian.AppendUint32(append(frame, 0), uint32(len(r.Value))), r.Value...)
	},
	Announce: func(size int) []byte { return binary.BigEndian.AppendUint32([]byte(shpHeader+"\x02"), uint32(size)) },
	Garbage:  "!SET\np/a\nr0\nvx\n\n",
	greet:    func(c *Conn, login Login) error { return initialise(c, login, "CBINARY\n") },
	read:     readPackets,
}

// shpHeader lacks the last byte of the flags.
const shpHeader = "\xca\xfe\xf0\x0d\x00\x00\x00\x01\x00\x00\x00"

var shpVerbs = without(shp.New(nil, nil, "").Verbs, "INIT")

func shpAddr(n *harness.Node) string { return n.SHPAddr }

func attributes(r Request) []string {
	path, cas := "p"+r.Path, fmt.Sprint(r.Cas)
	if r.Verb == "TXN" {
		return []string{"!TXN", "(o", "cSET", path, "r" + cas, "v" + r.Value, ")"}
	}
	return []string{"!" + r.Verb, path, "r" + cas, "n" + cas, "s0", "t0"}
}

func initialise(c *Conn, login Login, more string) error {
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
	for o := (object{}); ; {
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
	for o := (object{}); ; {
		var header struct{ Sync, ID, Flags uint32 }
		if err := binary.Read(in, binary.BigEndian, &header); err != nil {
			return Reply{}, err
		}
		for header.Flags&1 != 0 {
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
		if header.Flags&2 != 0 {
			piece, err := readSized(in, 4)
			if err != nil {
				return Reply{}, err
			}
			data = append(data, piece...)
		}
		if header.Flags&4 == 0 {
			o['v'] = string(data)
			return o.reply()
		}
	}
}
