package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"kvd/internal/codec"
)

// hashChunkBytes is about how much Hash reads in one view.
const hashChunkBytes = 256 << 10

// Hash digests every key, revision and value. Replicas agree on it.
func (p *Snapshot) Hash() (string, error) {
	digest := sha256.New()
	var chunk []byte
	for from := []byte{0}; from != nil; {
		err := p.View(func(v *View) error {
			chunk, from = v.appendHashChunk(chunk[:0], from)
			return nil
		})
		if err != nil {
			return "", err
		}
		digest.Write(chunk)
	}
	return fmt.Sprintf("%x", digest.Sum(nil)[:16]), nil
}

// appendHashChunk encodes items into buf, starting at the key from. It also
// returns the key at which to go on, or nil after the last one.
func (v *View) appendHashChunk(buf, from []byte) (chunk, next []byte) {
	// Only a snapshot from Pin has deferred changes, and every kind must give the same hash.
	v.deferred = deferred{}
	c := v.Scan(from, nil, false)
	for c.Next() {
		if len(buf) > hashChunkBytes {
			return buf, bytes.Clone(c.Key())
		}
		buf = codec.AppendBytes(buf, c.Key())
		buf = binary.AppendUvarint(buf, uint64(c.Item().Rev))
		buf = codec.AppendBytes(buf, c.Item().Value)
	}
	return buf, nil
}
