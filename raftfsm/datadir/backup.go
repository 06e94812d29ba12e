package datadir

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"kvd/internal/fsutil"
)

// A backup file is a header, a store file, and the SHA-256 of both.
const (
	backupMagic      = "kvd-backup"
	backupVersion    = 1
	backupHeaderSize = len(backupMagic) + 1 + 8 // the version, and the size of the store file
)

// BackupSize returns the size of the backup of a store file.
func BackupSize(storeSize int64) int64 { return int64(backupHeaderSize) + storeSize + sha256.Size }

// WriteBackup wraps a store file of the given size.
func WriteBackup(w io.Writer, storeFile io.Reader, size int64) error {
	digest := sha256.New()
	both := io.MultiWriter(w, digest)
	if _, err := both.Write(binary.BigEndian.AppendUint64(append([]byte(backupMagic), backupVersion), uint64(size))); err != nil {
		return err
	}
	if _, err := io.CopyN(both, storeFile, size); err != nil {
		return err
	}
	_, err := w.Write(digest.Sum(nil))
	return err
}

// ReadBackup copies the store file out of a backup. What it wrote is good only if it returns nil.
func ReadBackup(storeFile io.Writer, r io.Reader) error {
	digest := sha256.New()
	summed := io.TeeReader(r, digest)
	header := make([]byte, backupHeaderSize)
	if _, err := io.ReadFull(summed, header); err != nil && !isEnd(err) {
		return err
	} else if err != nil || !bytes.HasPrefix(header, []byte(backupMagic)) {
		return errors.New("not a kvd backup")
	}
	if err := fsutil.CheckVersion("the backup", int(header[len(backupMagic)]), backupVersion); err != nil {
		return err
	}
	_, err := io.CopyN(storeFile, summed, int64(binary.BigEndian.Uint64(header[len(backupMagic)+1:])))
	var sum []byte
	if err == nil {
		sum, err = io.ReadAll(io.LimitReader(r, sha256.Size+1))
	}
	switch {
	case isEnd(err) || err == nil && len(sum) < sha256.Size:
		return errors.New("the backup is damaged: it is cut short")
	case err != nil:
		return fmt.Errorf("copying the backup: %w", err)
	case !bytes.Equal(sum, digest.Sum(nil)):
		return errors.New("the backup is damaged: its checksum does not match")
	}
	return nil
}

func isEnd(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }
