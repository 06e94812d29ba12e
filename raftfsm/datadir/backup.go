package datadir

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"kvd/internal/fsutil"
	"kvd/store"
)

// A backup file is a header, a store file, and the SHA-256 of both. The header
// is backupMagic, the version in one byte, and the store file's size in eight.
const (
	backupMagic      = "kvd-backup"
	backupVersion    = 1
	backupHeaderSize = len(backupMagic) + 1 + 8
)

// ErrBackupCutShort reports a backup that ends too soon.
var ErrBackupCutShort = errors.New("the backup is damaged: it is cut short")

var (
	errNotBackup      = errors.New("not a kvd backup")
	errBackupChecksum = errors.New("the backup is damaged: its checksum does not match")
)

// BackupSize returns the size of the backup of a store file.
func BackupSize(storeSize int64) int64 { return int64(backupHeaderSize) + storeSize + sha256.Size }

// WriteBackup writes the backup of a store file of the given size.
func WriteBackup(w io.Writer, storeFile io.Reader, size int64) error {
	digest := sha256.New()
	summed := io.MultiWriter(w, digest)
	header := append([]byte(backupMagic), backupVersion)
	header = binary.BigEndian.AppendUint64(header, uint64(size))
	if _, err := summed.Write(header); err != nil {
		return err
	}
	if _, err := io.CopyN(summed, storeFile, size); err != nil {
		return err
	}
	_, err := w.Write(digest.Sum(nil))
	return err
}

// ReadBackup copies the store file out of a backup. The checksum comes last, so
// what it wrote can be trusted only if it returns nil.
func ReadBackup(storeFile io.Writer, r io.Reader) error {
	digest := sha256.New()
	summed := io.TeeReader(r, digest)
	size, err := readBackupHeader(summed)
	if err != nil {
		return err
	}
	if _, err := io.CopyN(storeFile, summed, size); err != nil {
		return copyError(err)
	}
	// Reading one byte too many makes anything after the checksum a mismatch.
	sum, err := io.ReadAll(io.LimitReader(r, sha256.Size+1))
	if err != nil {
		return copyError(err)
	}
	if len(sum) < sha256.Size {
		return ErrBackupCutShort
	}
	if !bytes.Equal(sum, digest.Sum(nil)) {
		return errBackupChecksum
	}
	return nil
}

// Unpack copies the store out of a backup to a new file, which it does not sync,
// and verifies all of it. The backup can be restored only if Unpack succeeds.
func Unpack(backup io.Reader, storePath string) (store.Position, error) {
	err := createFile(storePath, func(w io.Writer) error { return ReadBackup(w, backup) })
	if err != nil {
		return store.Position{}, err
	}
	pos, err := store.Verify(storePath)
	if damage, ok := asDamage(err); ok {
		return pos, fmt.Errorf("the store in the backup is damaged (%v)", damage.Cause)
	}
	return pos, err
}

// readBackupHeader returns the size of the store file that follows.
func readBackupHeader(r io.Reader) (int64, error) {
	header := make([]byte, backupHeaderSize)
	_, err := io.ReadFull(r, header)
	if isEOF(err) {
		return 0, errNotBackup
	}
	if err != nil {
		return 0, err
	}
	fields, ok := bytes.CutPrefix(header, []byte(backupMagic))
	if !ok {
		return 0, errNotBackup
	}
	if err := fsutil.CheckVersion("the backup", int(fields[0]), backupVersion); err != nil {
		return 0, err
	}
	return int64(binary.BigEndian.Uint64(fields[1:])), nil
}

// copyError explains a failure that came after the header.
func copyError(err error) error {
	if isEOF(err) {
		return ErrBackupCutShort
	}
	return fmt.Errorf("copying the backup: %w", err)
}

func isEOF(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }
