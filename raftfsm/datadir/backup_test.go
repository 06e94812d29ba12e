package datadir

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"kvd/internal/testutil"
)

// The format wraps any bytes, so these tests need no real store.
const storeFile = "a store file"

func readBackup(backup []byte) error { return ReadBackup(io.Discard, bytes.NewReader(backup)) }

func TestBackupHasTheFormatOfVersion1(t *testing.T) {
	summed := "kvd-backup\x01" + "\x00\x00\x00\x00\x00\x00\x00\x0c" + storeFile
	sum := sha256.Sum256([]byte(summed))
	want := summed + string(sum[:])
	if got := backupOf(t, []byte(storeFile)); string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestBackupGivesBackItsStoreFile(t *testing.T) {
	for _, size := range []int{0, 1, 100_000} {
		want := bytes.Repeat([]byte("x"), size)
		backup := backupOf(t, want)
		if promised := BackupSize(int64(size)); int64(len(backup)) != promised {
			t.Errorf("the backup of %d bytes takes %d, not %d", size, len(backup), promised)
		}
		var got bytes.Buffer
		testutil.Must(t, ReadBackup(&got, iotest.OneByteReader(bytes.NewReader(backup))))
		if !bytes.Equal(got.Bytes(), want) {
			t.Errorf("the backup of %d bytes gives back %d", size, got.Len())
		}
	}
}

func TestBackupOfAShortStoreFileFails(t *testing.T) {
	err := WriteBackup(io.Discard, strings.NewReader(storeFile), int64(len(storeFile))+1)
	if !errors.Is(err, io.EOF) {
		t.Errorf("got error %v", err)
	}
}

func TestBackupCutShortAnywhereIsRefused(t *testing.T) {
	backup := backupOf(t, []byte(storeFile))
	for size := range len(backup) {
		want := "it is cut short"
		if size < backupHeaderSize {
			want = "not a kvd backup"
		}
		wantError(t, readBackup(backup[:size]), want)
	}
}

func TestBackupWithAnyByteChangedIsRefused(t *testing.T) {
	backup := backupOf(t, []byte(storeFile))
	for offset := range backup {
		var want string
		switch {
		case offset < len(backupMagic):
			want = "not a kvd backup"
		case offset == len(backupMagic):
			want = "use a newer kvd"
		case offset < backupHeaderSize:
			want = "the backup is damaged" // the size is wrong, which can show in either way
		default:
			want = "its checksum does not match"
		}
		wantError(t, readBackup(flipped(backup, offset)), want)
	}
}

func TestBackupWithTrailingBytesIsRefused(t *testing.T) {
	backup := backupOf(t, []byte(storeFile))
	wantError(t, readBackup(append(backup, '\n')), "the backup is damaged")
}

func TestOtherFileIsNotABackup(t *testing.T) {
	page := "<html><body>502 Bad Gateway</body></html>"
	var written bytes.Buffer
	wantError(t, ReadBackup(&written, strings.NewReader(page)), "not a kvd backup")
	if written.Len() > 0 {
		t.Errorf("%q was written", written.Bytes())
	}
}

func TestNewerBackupIsRefusedByName(t *testing.T) {
	backup := backupOf(t, []byte(storeFile))
	backup[len(backupMagic)] = 2
	wantError(t, readBackup(backup), "the backup has format version 2, and this kvd reads up to 1")
}

func TestFailedReadIsNotTakenForDamage(t *testing.T) {
	backup := backupOf(t, []byte(storeFile))
	broken := errors.New("connection reset")
	for size := range len(backup) + 1 {
		r := io.MultiReader(bytes.NewReader(backup[:size]), iotest.ErrReader(broken))
		if err := ReadBackup(io.Discard, r); !errors.Is(err, broken) {
			t.Errorf("a read that fails after %d bytes gives %v", size, err)
		}
	}
}
