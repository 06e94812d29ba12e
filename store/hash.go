package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"kvd/internal/codec"
)

// Hash digests every key, revision and value. Replicas agree on it.
func (p *Snapshot) Hash() (string, error) {
	digest := sha256.New()
	var buf []byte
	for from := []byte{0}; from != nil; {
		err := p.View(func(v *View) error {
			c := v.Scan(from, nil, false)
			from, buf = nil, buf[:0]
			for c.Next() {
				if len(buf) > 256<<10 {
					from = bytes.Clone(c.Key())
					break
				}
				buf = binary.AppendUvarint(codec.AppendBytes(buf, c.Key()), uint64(c.Item().Rev))
				buf = codec.AppendBytes(buf, c.Item().Value)
			}
			return nil
		})
		if err != nil {
			return "", err
		}
		digest.Write(buf)
	}
	return fmt.Sprintf("%x", digest.Sum(nil)[:16]), nil
}
