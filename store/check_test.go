package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
	"kvd/internal/testutil"
)

func isDamage(err error) bool {
	var damage *fsutil.DamageError
	return errors.As(err, &damage)
}

// closedStore returns the path and the hash of a small store with every kind of page.
func closedStore(t *testing.T) (path, sum string) {
	path = tempPath(t)
	s := open(t, path, Options{})
	fill(t, s, 150, "first")
	syncAll(t, s)
	update(t, s, func(b *Batch) {
		b.Put([]byte("large"), bytes.Repeat([]byte("v"), 9000))
		b.Delete([]byte("key0000003"))
		b.PutUnversioned([]byte("queue"), []byte("entry"))
	})
	sum = hash(t, s)
	testutil.Must(t, s.Close())
	return path, sum
}

func TestVerifyPassesEveryCommittedState(t *testing.T) {
	path := tempPath(t)
	s := open(t, path, Options{LayerBytes: 64 << 10})
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 30 {
		update(t, s, func(b *Batch) {
			start := random.IntN(3000)
			for i := range random.IntN(1500) {
				key := fmt.Appendf(nil, "%0100d", start+i)
				if round%3 == 2 {
					b.Delete(key)
				} else {
					b.Put(key, make([]byte, random.IntN(1<<random.IntN(14))))
				}
				b.Spill()
			}
			b.RaiseHorizon(b.Rev() - 1000)
		})
		image := tempPath(t)
		testutil.Must(t, s.db.View(func(tx *bolt.Tx) error { return tx.CopyFile(image, 0o600) }))
		testutil.Value(Verify(image))
		testutil.Must(t, os.Remove(image))
	}
	if _, err := Verify(path); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("an open store gives %v", err)
	}
	want := s.Position()
	testutil.Must(t, s.Close())
	if got := testutil.Value(Verify(path)); got != want {
		t.Errorf("the position is %+v, want %+v", got, want)
	}
}

func TestVerifyReportsEveryBadByteThatMatters(t *testing.T) {
	path, want := closedStore(t)
	whole := testutil.Value(os.ReadFile(path))
	meta := readNewestMeta(bytes.NewReader(whole))
	whole = whole[:meta.size()]
	damaged := tempPath(t)
	found := 0
	for at := range whole {
		// Most of the structure is at the start of a page.
		if int64(at)%meta.pageSize > 40 && at%211 != 0 {
			continue
		}
		data := bytes.Clone(whole)
		data[at] ^= 1 << (at % 7)
		testutil.Must(t, os.WriteFile(damaged, data, 0o600))
		_, err := Verify(damaged)
		if !bytes.Equal(testutil.Value(os.ReadFile(damaged)), data) {
			t.Fatal("Verify changed the file")
		}
		if isDamage(err) {
			found++
			continue
		}
		testutil.Must(t, err)
		s := open(t, damaged, Options{})
		if got := hash(t, s); got != want {
			t.Errorf("a bad byte at %d passes, and changes the content", at)
		}
		testutil.Must(t, s.db.Close())
	}
	if found < 200 {
		t.Errorf("only %d bad bytes were reported", found)
	}
}

func TestVerifyReportsWhatIsMissing(t *testing.T) {
	for _, bucket := range [][]byte{spaceBuckets[live], historyBucket} {
		path, _ := closedStore(t)
		db := testutil.Value(openBolt(path, false))
		testutil.Must(t, db.Update(func(tx *bolt.Tx) error {
			key, _ := tx.Bucket(bucket).Cursor().First()
			return tx.Bucket(bucket).Delete(key)
		}))
		testutil.Must(t, db.Close())
		if _, err := Verify(path); !isDamage(err) {
			t.Errorf("without an entry of %s: %v", bucket, err)
		}
	}
	path, _ := closedStore(t)
	for _, size := range []int64{20_000, 5000, 10, 0} {
		testutil.Must(t, os.Truncate(path, size))
		if _, err := Verify(path); !isDamage(err) {
			t.Errorf("cut to %d bytes: %v", size, err)
		}
	}
}
