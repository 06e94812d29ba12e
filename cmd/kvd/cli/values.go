package cli

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// A reader turns a value as a person typed it into the form that pflag parses. Its
// error says what to write instead, where pflag's would name a function of Go.
type reader func(typed string) (string, error)

// readers has the reader of each type of flag other than text.
var readers = map[string]reader{
	"bool":     readBool,
	"duration": readDuration,
	"int64":    wholeNumberReader(math.MinInt64, math.MaxInt64),
	"uint":     wholeNumberReader(0, math.MaxUint),
	"uint32":   wholeNumberReader(0, math.MaxUint32),
	"uint64":   wholeNumberReader(0, math.MaxUint64),
}

// typedValue puts a reader before a flag's own parser.
type typedValue struct {
	pflag.Value
	kind string // what Type returns
	read reader
}

func (v typedValue) Type() string { return v.kind }

func (v typedValue) Set(typed string) error {
	text, err := v.read(strings.ToLower(strings.TrimSpace(typed)))
	if err != nil {
		return err
	}
	return v.Value.Set(text)
}

// addReaders gives every flag of cmd, and of the commands below it, its type's reader.
func addReaders(cmd *cobra.Command) {
	cmd.InitDefaultHelpFlag()
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		kind := flag.Value.Type()
		read := readers[kind]
		if read == nil {
			return
		}
		flag.Value = typedValue{Value: flag.Value, kind: kind, read: read}
		// The help leaves out a default that is zero. In a wrapped flag it knows only "0".
		if flag.DefValue == "0s" || flag.DefValue == "false" {
			flag.DefValue = "0"
		}
	})
	for _, child := range cmd.Commands() {
		addReaders(child)
	}
}

// addSizeFlag adds a flag for a number of bytes, whose default is what *size holds.
func addSizeFlag(flags *pflag.FlagSet, size *int64, name, usage string) {
	flags.Int64Var(size, name, *size, usage)
	flag := flags.Lookup(name)
	flag.Value = typedValue{Value: flag.Value, kind: "size", read: readSize}
	flag.DefValue = formatBytes(*size)
}

func readBool(typed string) (string, error) {
	switch typed {
	case "yes", "y", "on", "true", "t", "1":
		return "true", nil
	case "no", "n", "off", "false", "f", "0":
		return "false", nil
	}
	return "", errors.New("write yes or no")
}

// leadingZeros matches those that would make Go read a number as octal.
var leadingZeros = regexp.MustCompile(`^([-+]?)0+([0-9])`)

// parseWholeNumber takes Go's forms, such as 1_000 and 0x10, but reads 010 as ten.
func parseWholeNumber(typed string) (*big.Int, bool) {
	return new(big.Int).SetString(leadingZeros.ReplaceAllString(typed, "$1$2"), 0)
}

func wholeNumberReader(least int64, most uint64) reader {
	return func(typed string) (string, error) {
		n, ok := parseWholeNumber(typed)
		if !ok {
			return "", errors.New("write a whole number, in digits only")
		}
		if n.Cmp(big.NewInt(least)) < 0 || n.Cmp(new(big.Int).SetUint64(most)) > 0 {
			return "", fmt.Errorf("write a whole number from %d to %d", least, most)
		}
		return n.String(), nil
	}
}

// quantity matches a number that may have a fraction, and then a unit, which may be empty.
var quantity = regexp.MustCompile(`^([0-9]+\.?[0-9]*|\.[0-9]+)\s*([a-z]*)$`)

// scale returns a quantity in the unit that counts as 1 in units, rounded down. It
// fails for a unit that is not there, and for a result that does not fit.
func scale[T ~int64](typed string, units map[string]T) (T, bool) {
	parts := quantity.FindStringSubmatch(typed)
	if parts == nil {
		return 0, false
	}
	number, isNumber := new(big.Rat).SetString(parts[1])
	unit, isUnit := units[parts[2]]
	if !isNumber || !isUnit {
		return 0, false
	}
	product := new(big.Rat).Mul(number, big.NewRat(int64(unit), 1))
	whole := new(big.Int).Quo(product.Num(), product.Denom())
	return T(whole.Int64()), whole.IsInt64()
}

// sizeUnits follow the GNU tools, in which a letter alone is a power of 1,024.
var sizeUnits = map[string]int64{
	"b":  1,
	"kb": 1e3, "k": 1 << 10, "ki": 1 << 10, "kib": 1 << 10,
	"mb": 1e6, "m": 1 << 20, "mi": 1 << 20, "mib": 1 << 20,
	"gb": 1e9, "g": 1 << 30, "gi": 1 << 30, "gib": 1 << 30,
	"tb": 1e12, "t": 1 << 40, "ti": 1 << 40, "tib": 1 << 40,
}

func readSize(typed string) (string, error) {
	if n, ok := parseWholeNumber(typed); ok && n.IsInt64() {
		return n.String(), nil
	}
	if size, ok := scale(typed, sizeUnits); ok {
		return strconv.FormatInt(size, 10), nil
	}
	return "", errors.New("write a size such as 8GB or 512MiB, or a whole number of bytes")
}

const day = 24 * time.Hour

// durationUnits are those that time.ParseDuration lacks, or takes only without a space.
var durationUnits = map[string]time.Duration{
	"":   time.Second,
	"ms": time.Millisecond,
	"s":  time.Second, "sec": time.Second, "secs": time.Second,
	"second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute,
	"minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day,
}

func readDuration(typed string) (string, error) {
	if duration, ok := scale(typed, durationUnits); ok {
		return duration.String(), nil
	}
	if _, err := time.ParseDuration(typed); err == nil {
		return typed, nil
	}
	return "", errors.New("write a number of seconds, or a time such as 500ms, 2m or 1h30m")
}
