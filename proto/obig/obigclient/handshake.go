package obigclient

import (
	"bufio"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"

	"kvd/internal/kverr"
	"kvd/proto/obig/textframe"
)

const (
	anyRole = "*"     // asks for whichever role has the password
	version = "0.0.1" // of the text protocol
)

var errNoHandshake = errors.New(
	"no obigstore handshake: is the node hung, is this the right port, does it want TLS?")

// handshake logs in and selects the text protocol. The node answers the role with
// a challenge in hex, and the client proves the password with an HMAC of that.
func handshake(in *bufio.Reader, out io.Writer, role, password string) error {
	challenge, err := exchangeLines(in, out, role, 1)
	if reason, waiting := strings.CutPrefix(challenge, "-ERR unavailable: "); waiting {
		return fmt.Errorf("%w: %s", kverr.ErrUnavailable, reason)
	}
	if err != nil || challenge == "" || strings.Trim(challenge, "0123456789abcdef") != "" {
		return errNoHandshake
	}

	mac := hmac.New(sha1.New, []byte(password))
	mac.Write([]byte(challenge))
	verdict, err := exchangeLines(in, out, hex.EncodeToString(mac.Sum(nil)), 1)
	switch {
	case err != nil:
		return err
	case verdict != "+OK" && password == "":
		return fmt.Errorf("%w: a password is needed", kverr.ErrDenied)
	case verdict != "+OK":
		return fmt.Errorf("%w: wrong role or password", kverr.ErrDenied)
	}

	// The node sends its newest binary and text versions before the agreed one.
	agreed, err := exchangeLines(in, out, "TXT\r\n"+version, 3)
	if err != nil {
		return err
	}
	if strings.HasPrefix(agreed, "-") {
		return fmt.Errorf("the node does not speak version %s of the text protocol", version)
	}
	return nil
}

// exchangeLines sends text and a line end, reads count lines, and returns the last.
func exchangeLines(in *bufio.Reader, out io.Writer, text string, count int) (string, error) {
	if _, err := io.WriteString(out, text+"\r\n"); err != nil {
		return "", err
	}
	var last string
	for range count {
		line, err := textframe.ReadLine(in)
		if err != nil {
			return "", err
		}
		last = string(line)
	}
	return last, nil
}
