package fsutil

import "fmt"

// DamageError reports a file of the data directory that cannot be trusted.
type DamageError struct {
	Path  string
	Cause any
}

// Summary says what is damaged and how, without the advice that Error adds.
func (e *DamageError) Summary() string { return fmt.Sprintf("%s is damaged (%v)", e.Path, e.Cause) }

func (e *DamageError) Error() string {
	return e.Summary() + ": move the data directory aside, " +
		"then replace this node with `kvd member remove` and `kvd serve --join`, " +
		"or use `kvd restore`; `kvd backup --data` saves what is left"
}

// CheckVersion refuses a format that a later release wrote.
func CheckVersion(what string, found, known int) error {
	if found <= known {
		return nil
	}
	return fmt.Errorf("%s has format version %d, and this kvd reads up to %d: use a newer kvd",
		what, found, known)
}
