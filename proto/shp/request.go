package shp

import (
	"encoding/hex"
	"fmt"

	"kvd/proto/filecmd"
)

// The attributes of the framing layer.
const (
	attrCommand    = '!' // in a report, its type
	attrID         = '#'
	attrSuccess    = '+'
	attrFailure    = '-'
	attrCapability = 'C'
)

// The attributes of kvd, besides those of letters.
const (
	attrRole     = 'u'
	attrPassword = 'k'
	attrHex      = 'x' // a value that text cannot hold
	attrStepName = 'c'
	attrWatch    = 'w' // in a report, the id of the request that it serves
	attrEnd      = 'e' // why that watch ended
)

// letters names the attribute of each field. Steps are children.
var letters = [...]byte{
	filecmd.Path: 'p', filecmd.Value: 'v', filecmd.Target: 't', filecmd.Steps: 'o',
	filecmd.Cas: 'r', filecmd.Revision: 'n', filecmd.Snapshot: 's', filecmd.Length: 'l',
}

// appendWords appends m's value for each field, or nil where it has none.
func appendWords(words [][]byte, fields []filecmd.Field, m *message) ([][]byte, error) {
	for _, field := range fields {
		word, _ := m.get(letters[field])
		var err error
		switch field {
		case filecmd.Steps:
			return appendSteps(words, m)
		case filecmd.Value:
			word, err = valueOf(m)
			if err != nil {
				return nil, err
			}
		}
		words = append(words, word)
	}
	return words, nil
}

// appendSteps is strict about children, since skipping one could drop a CHECK.
func appendSteps(words [][]byte, m *message) ([][]byte, error) {
	for name, child := range m.children() {
		if want := string(letters[filecmd.Steps]); name != want {
			return nil, fmt.Errorf("%w: a step is a child named %s, not %s", filecmd.ErrBadRequest, want, name)
		}
		stepName, _ := child.get(attrStepName)
		step, err := filecmd.LookupStep(stepName)
		if err != nil {
			return nil, err
		}
		words, err = appendWords(append(words, stepName), step.Args, &message{object: child})
		if err != nil {
			return nil, err
		}
	}
	return words, nil
}

// valueOf returns the value in whichever form it came, or nil.
func valueOf(m *message) ([]byte, error) {
	value, plain := m.get(letters[filecmd.Value])
	digits, inHex := m.get(attrHex)
	switch {
	case plain && inHex, m.hasData && (plain || inHex):
		return nil, fmt.Errorf("%w: the value is given twice", filecmd.ErrBadRequest)
	case m.hasData && m.data == nil:
		return []byte{}, nil
	case m.hasData:
		return m.data, nil
	case inHex:
		value, err := hex.AppendDecode([]byte{}, digits)
		if err != nil {
			return nil, fmt.Errorf("%w: %c must hold pairs of hex digits", filecmd.ErrBadRequest, attrHex)
		}
		return value, nil
	}
	return value, nil
}
