package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

// record is one line of --json output.
type record map[string]any

// withBytes adds data to r and returns r. A JSON string holds only UTF-8, so other
// data goes under name_base64 instead of name.
func (r record) withBytes(name string, data []byte) record {
	if utf8.Valid(data) {
		r[name] = string(data)
	} else {
		r[name+"_base64"] = data
	}
	return r
}

// write prints r as one line. It escapes every character that is not visible, because
// encoding/json lets through some that terminals obey.
func (r record) write(out io.Writer) error {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(r); err != nil {
		return err
	}
	line := make([]byte, 0, encoded.Len())
	for _, char := range encoded.String() {
		if unicode.IsPrint(char) || char == '\n' {
			line = utf8.AppendRune(line, char)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, char) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	_, err := out.Write(line)
	return err
}

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, one object a line")
}

// writeJSON prints a value from a node's HTTP port on one line, with the field names
// that it has there.
func writeJSON(out io.Writer, value any) error { return json.NewEncoder(out).Encode(value) }
