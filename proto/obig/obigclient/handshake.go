package obigclient

import (
	"bufio"
	"crypto/hmac"
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"strings"

	"kvd/internal/kverr"
	"kvd/proto/obig/textframe"
)

var errNoHandshake = errors.New("no obigstore handshake: is the node hung, is this the right port, does it want TLS?")

func handshake(in *bufio.Reader, out io.Writer, role, password string) error {
	// ask sends lines and returns the last line of the answer.
	ask := func(question string, lines int) (answer string, err error) {
		_, err = io.WriteString(out, question+"\r\n")
		for ; lines > 0 && err == nil; lines-- {
			var line []byte
			line, err = textframe.ReadLine(in)
			answer = string(line)
		}
		return answer, err
	}
	challenge, err := ask(role, 1)
	if err != nil || challenge == "" || strings.Trim(challenge, "0123456789abcdef") != "" {
		return errNoHandshake
	}
	mac := hmac.New(sha1.New, []byte(password))
	mac.Write([]byte(challenge))
	switch verdict, err := ask(fmt.Sprintf("%x", mac.Sum(nil)), 1); {
	case err != nil:
		return err
	case verdict != "+OK" && password == "":
		return fmt.Errorf("%w: a password is needed", kverr.ErrDenied)
	case verdict != "+OK":
		return fmt.Errorf("%w: wrong role or password", kverr.ErrDenied)
	}
	// The node's newest binary and text versions come before the agreed one.
	agreed, err := ask("TXT\r\n"+version, 3)
	if err == nil && strings.HasPrefix(agreed, "-") {
		return fmt.Errorf("the node does not speak version %s of the text protocol", version)
	}
	return err
}
