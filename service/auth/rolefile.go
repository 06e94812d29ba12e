package auth

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"kvd/internal/textfile"
)

// permissions are obigstore's, with Read_only added. Replication logs in and may
// do nothing, because kvd replicates over its peer port.
var permissions = map[string]rights{
	"Full_access": readWrite,
	"Read_only":   readOnly,
	"Replication": noRights,
}

const roleShape = `{"role": "NAME", "password": "SECRET", "perms": ["Full_access"]}`

// readRoleFile adds the file's roles. Its errors give a line and a cause, and
// quote nothing that could be part of a password.
func readRoleFile(path string, roles map[string]*role) error {
	text, err := textfile.Read(path)
	if err != nil {
		return fmt.Errorf("role file: %w", err)
	}
	if offset, err := parseRoles(text, roles); err != nil {
		return fmt.Errorf("role file: %s: line %d: %w", path, textfile.Line(text, offset), err)
	}
	return nil
}

// parseRoles adds the roles in text. With an error it returns the offset of the fault.
func parseRoles(text []byte, roles map[string]*role) (offset int, err error) {
	if len(text) == 0 {
		return 0, errors.New("the file is empty; expected [" + roleShape + "]")
	}
	var entries []json.RawMessage
	err = json.Unmarshal(text, &entries)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = max(int(syntax.Offset)-1, 0)
		return offset, errors.New("not valid JSON: " + syntaxCause(text, offset, syntax))
	}
	if err != nil || len(entries) == 0 {
		return 0, errors.New("expected a list of at least one role, like [" + roleShape + "]")
	}
	for _, entry := range entries {
		offset += bytes.Index(text[offset:], entry)
		if err := parseRole(entry, roles); err != nil {
			return offset, err
		}
		offset += len(entry)
	}
	return 0, nil
}

// syntaxCause explains a syntax error. The decoder's own message cannot be shown,
// because it quotes the text, which may be a password.
func syntaxCause(text []byte, offset int, err *json.SyntaxError) string {
	before := bytes.TrimSpace(text[:offset])
	rest := string(text[offset:])
	msg := err.Error()
	switch {
	case strings.Contains(msg, "unexpected end"):
		return "the file ends before its last bracket"
	case strings.Contains(msg, "escape"):
		return `a backslash in a string must be written \\`
	case strings.Contains(msg, "in string literal"):
		return "a string lacks its closing quote, or holds a tab"
	case strings.Contains(msg, "after top-level value"):
		return "text follows the end; all roles go in one [list]"
	case strings.IndexAny(rest, "]}") == 0 && bytes.HasSuffix(before, []byte(",")):
		return "a comma precedes the closing bracket"
	case strings.IndexAny(rest, "'“”‘’„") == 0:
		return `strings need plain double quotes (")`
	case strings.HasPrefix(rest, "```"):
		return "remove the Markdown fence (```)"
	case strings.IndexAny(rest, "/#") == 0:
		return "comments are not allowed"
	case strings.IndexFunc(rest, unicode.IsSpace) == 0:
		return "a no-break or other special space stands outside a string"
	}
	return "a comma, colon, quote or bracket is missing or misplaced"
}

func parseRole(entry []byte, roles map[string]*role) error {
	var fields struct {
		Role, Password string
		Perms          []string
	}
	if key := repeatedKey(entry); key != "" {
		return fmt.Errorf("a role has %q twice", key)
	}
	if err := json.Unmarshal(entry, &fields); err != nil {
		return errors.New("a role must look like " + roleShape + ", with the password in quotes and perms a list")
	}
	name := fields.Role
	switch {
	case name == "":
		return errors.New(`a role lacks its name, "role"`)
	case name == AnyRole:
		return fmt.Errorf("the role name %q is reserved", name)
	case strings.TrimSpace(name) != name,
		strings.ContainsFunc(name, unicode.IsControl),
		strings.Contains(name, ":"):
		return fmt.Errorf("the role name %q has a colon, a control character or surrounding space", name)
	case roles[name] != nil:
		return fmt.Errorf("role %q is defined twice (DOOZER_RWSECRET and DOOZER_ROSECRET define rw and ro)", name)
	case fields.Password == "":
		return fmt.Errorf(`role %q lacks a "password"`, name)
	case !norm.NFC.IsNormalString(name) || !norm.NFC.IsNormalString(fields.Password):
		return fmt.Errorf("role %q has an accent stored apart from its letter, which no typed login would match; retype it", name)
	case fields.Perms == nil:
		return fmt.Errorf(`role %q lacks "perms"`, name)
	}
	granted := noRights
	for _, perm := range fields.Perms {
		r, ok := permissions[perm]
		if !ok {
			return fmt.Errorf("role %q has an unknown permission; use Full_access, Read_only or Replication", name)
		}
		granted = max(granted, r)
	}
	roles[name] = newRole(fields.Password, granted)
	return nil
}

// repeatedKey finds a field given twice, of which the decoder would silently keep the last.
func repeatedKey(object []byte) string {
	d := json.NewDecoder(bytes.NewReader(object))
	open, err := d.Token()
	if err != nil || open != json.Delim('{') {
		return ""
	}
	seen := map[string]bool{}
	for d.More() {
		token, err := d.Token()
		if err != nil {
			return ""
		}
		var value json.RawMessage
		if err := d.Decode(&value); err != nil {
			return ""
		}
		key := strings.ToLower(fmt.Sprint(token))
		if seen[key] {
			return key
		}
		// Any other key is ignored, and must not be quoted in an error.
		if key == "role" || key == "password" || key == "perms" {
			seen[key] = true
		}
	}
	return ""
}
