package obig

import (
	"errors"
	"regexp"
	"strconv"

	"kvd/proto/obig/textframe"
	"kvd/proto/wire"
	"kvd/service/auth"
)

const (
	version = "0.0.1" // of both framings
	refusal = "-ERR\r\n"
	hint    = "this port speaks obigstore's protocol, which opens with a handshake; try 'kvd shell'"
)

var (
	compatibleVersion = regexp.MustCompile(`^0+\.0+\.[0-9]+$`)
	redisRequest      = regexp.MustCompile(`^\*[0-9]+$`)
	httpRequest       = regexp.MustCompile(`^[A-Z]+ \S+ HTTP/[0-9.]+$`)

	errForeignClient = errors.New("the client speaks another protocol")
	errNoSuchFraming = errors.New("the client asked for an unknown framing or version")
)

// handshake logs the client in and reports whether it chose the binary framing.
func handshake(c *wire.Conn, roles *auth.Roles) (grant auth.Grant, binary bool, err error) {
	role, err := readLine(c)
	if err != nil {
		return grant, false, err
	}
	if answer := answerForeign(role); answer != "" {
		c.Send(answer)
		return grant, false, errForeignClient
	}
	grant, err = login(c, roles, role)
	if err == nil {
		binary, err = negotiate(c)
	}
	if err != nil {
		c.Send(refusal)
	}
	return grant, binary, err
}

// answerForeign recognises the first line of a Redis or an HTTP client, and
// returns the hint in a form that this client shows to its user.
func answerForeign(line string) string {
	switch {
	case redisRequest.MatchString(line):
		return "-ERR " + hint + "\r\n"
	case httpRequest.MatchString(line):
		return "HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nConnection: close\r\n" +
			"Content-Length: " + strconv.Itoa(len(hint)+1) + "\r\n\r\n" + hint + "\n"
	}
	return ""
}

func login(c *wire.Conn, roles *auth.Roles, role string) (auth.Grant, error) {
	challenge := auth.NewChallenge()
	c.Send(challenge + "\r\n")
	response, err := readLine(c)
	if err != nil {
		return auth.Grant{}, err
	}
	return roles.LoginHMAC(c.Context(), c.RemoteAddr(), role, challenge, response)
}

func negotiate(c *wire.Conn) (binary bool, err error) {
	c.Send("+OK\r\n" + version + "\r\n" + version + "\r\n")
	word, err := readLine(c)
	if err != nil {
		return false, err
	}
	if word != "TXT" && word != "BIN" {
		return false, errNoSuchFraming
	}
	asked, err := readLine(c)
	if err != nil {
		return false, err
	}
	if !compatibleVersion.MatchString(asked) {
		return false, errNoSuchFraming
	}
	c.Send(asked + "\r\n")
	return word == "BIN", nil
}

func readLine(c *wire.Conn) (string, error) {
	line, err := textframe.ReadLine(c.Reader())
	return string(line), err
}
