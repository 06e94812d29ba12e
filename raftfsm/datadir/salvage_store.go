package datadir

import (
	"errors"
	"fmt"
	"io"
	"os"

	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

// prepareStore puts at storePath the best state to replay the log onto. If that
// is the empty state, it puts nothing there.
func (s *salvage) prepareStore() error {
	storePos, storeErr := verifyStore(s.dir.StorePath())
	if err := s.noteDamage(storeErr); err != nil {
		return err
	}
	if Exists(s.dir.IncomingPath()) {
		incomingPos, incomingErr := verifyStore(s.dir.IncomingPath())
		if err := s.noteDamage(incomingErr); err != nil {
			return err
		}
		if incomingErr != nil {
			s.dropped("the snapshot in %s, with any writes that only it has", s.dir.IncomingPath())
		} else if storeErr != nil || incomingPos.Applied > storePos.Applied {
			// A node replaces its store with this file before it goes on.
			return copyFile(s.dir.IncomingPath(), s.storePath)
		}
	}
	if storeErr == nil {
		return copyFile(s.dir.StorePath(), s.storePath)
	}
	return s.rescueStore(storeErr)
}

// rescueStore saves what it can of a store whose verification failed with cause.
func (s *salvage) rescueStore(cause error) error {
	fromScratch := s.log.Reach(0)
	pos, loss, err := store.Rescue(s.dir.StorePath(), s.storePath)
	_, unreadable := asDamage(err)
	switch {
	case unreadable || errors.Is(err, os.ErrNotExist):
		if fromScratch == 0 {
			damage, _ := asDamage(cause)
			return fmt.Errorf("nothing can be saved: %s, and the log does not go back to its "+
				"first entry", damage.Summary())
		}
		s.dropped("all of %s: the data are rebuilt from log entries 1 to %d, and lack any "+
			"later writes that came in a snapshot", s.dir.StorePath(), fromScratch)
		return os.RemoveAll(s.storePath)
	case err != nil:
		return err
	case fromScratch > 0 && fromScratch >= s.log.Reach(uint64(pos.Applied)):
		return os.Remove(s.storePath) // the log alone has everything
	}
	s.reportStore(pos, loss)
	return nil
}

func (s *salvage) reportStore(pos store.Position, loss store.Loss) {
	for _, key := range loss.Keys {
		s.dropped("%s", describeKey(key))
	}
	for _, keys := range loss.Ranges {
		low, high := "the first key", "the end"
		if keys.Low != nil {
			low = describeKey(keys.Low)
		}
		if keys.High != nil {
			high = describeKey(keys.High)
		}
		s.dropped("all that was stored from %s up to %s", low, high)
	}
	if loss.LiveBytes != 0 {
		s.dropped("%d bytes of keys and values in all", loss.LiveBytes)
	}
	if loss.Unversioned {
		s.dropped("some records of sessions, lock queues and unfinished jobs: a session whose " +
			"record is lost becomes a plain file, which never expires; an ephemeral file or a " +
			"lock may outlive its session, and then has to be deleted; cells that were being " +
			"deleted or overwritten in steps may be back; and a large commit that was being " +
			"written in steps may be incomplete")
	}
	if loss.History {
		s.dropped("the history before revision %d", pos.Rev)
	}
	if loss.Rewound && s.log.Last() <= uint64(pos.Applied) {
		s.dropped("the last commit to %s, if it held any writes after revision %d",
			s.dir.StorePath(), pos.Rev)
	}
	s.lostRecords = len(loss.Keys) > 0 || len(loss.Ranges) > 0 || loss.LiveBytes != 0
	s.lostUnversioned = loss.Unversioned
}

// describeKey names what a key of the store stands for. The key may be damaged.
func describeKey(key []byte) string {
	if path, ok := tree.PathOf(key); ok {
		return fmt.Sprintf("the file %q", path)
	}
	if text, ok := table.Describe(key); ok {
		return text
	}
	return fmt.Sprintf("the record %q", key)
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	return createFile(to, func(w io.Writer) error {
		_, err := io.Copy(w, source)
		return err
	})
}

// createFile makes a new store file out of what write produces. It does not sync it.
func createFile(path string, write func(io.Writer) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	receiver := store.NewReceiver(file)
	if err := write(receiver); err != nil {
		return errors.Join(err, file.Close())
	}
	writeErr := receiver.Finish()
	closeErr := file.Close()
	return errors.Join(writeErr, closeErr)
}
