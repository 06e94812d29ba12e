package extprot

import (
	"errors"
	"testing"

	"kvd/internal/kverr"
)

func TestDecodesWhatItEncodes(t *testing.T) {
	var d Decoder
	value := d.Start(Tuple(9, Int(-300), List(Long(-1), Long(2)), Float(1)), 2)
	tag, fields, isTuple := value.Union()
	n, list := fields.Int(), fields.List()
	if tag != 9 || !isTuple || n != -300 || list.Long() != -1 || list.Long() != 2 || fields.Len() != 1 || d.Err() != nil {
		t.Errorf("tag %d, int %d, error %v", tag, n, d.Err())
	}
}

func TestMissingElementsTakeDefaults(t *testing.T) {
	var d Decoder
	value := d.Start(Tuple(0), 0)
	fields := value.Tuple()
	list := fields.List()
	if _, present := fields.Option(); present || fields.Bool() || list.Len() != 0 || fields.Constant(2) != 0 || d.Err() != nil {
		t.Errorf("error %v", d.Err())
	}
	fields.Int()
	if !errors.Is(d.Err(), ErrMalformed) {
		t.Errorf("a missing int: %v", d.Err())
	}
}

func TestSizesAreCheckedAgainstTheInput(t *testing.T) {
	for data, want := range map[string]error{
		"\x05\x09\x00":                 ErrMalformed, // longer than the input
		"\x05\x05\xff\xff\xff\xff\x0f": ErrMalformed, // more items than bytes
		"\x03\x00":                     ErrMalformed, // a string
		"\x05\x04\x03\x0a\x0a\x0a":     kverr.ErrTooLarge,
	} {
		var d Decoder
		value := d.Start([]byte(data), 2)
		if list := value.List(); list.Len() != 0 || !errors.Is(d.Err(), want) {
			t.Errorf("%q: %d items, error %v", data, list.Len(), d.Err())
		}
	}
}
