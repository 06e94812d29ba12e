package client

import (
	"context"
	"strings"

	"kvd/internal/limits"
	"kvd/proto/obig/obigclient"
)

const (
	// maxDeleteWatches is how much of the node's limit on a transaction's watches may go to the
	// rows that it deletes, in bytes. Further deletes watch the prefix that their keys share.
	maxDeleteWatches = limits.TxnWrites / 8
	watchOverhead    = 256 // about what the node counts for a watch, beside its names
)

// watchSet is what a transaction is known to watch, so that it need not ask again.
type watchSet struct {
	keys     map[tableKey]bool
	prefixes map[string]string // the latest of each table

	deleteBytes    int               // towards maxDeleteWatches
	deletePrefixes map[string]string // of each table's keys that were deleted past that
}

type tableKey struct{ table, key string }

func newWatchSet() watchSet {
	return watchSet{
		keys:           map[tableKey]bool{},
		prefixes:       map[string]string{},
		deletePrefixes: map[string]string{},
	}
}

func (w *watchSet) coversPrefix(table, prefix string) bool {
	known, found := w.prefixes[table]
	return found && strings.HasPrefix(prefix, known)
}

func (w *watchSet) coversKey(table, key string) bool {
	return w.keys[tableKey{table, key}] || w.coversPrefix(table, key)
}

// watchKey makes the commit fail if a key that is about to be read changes.
func (tx *Tx) watchKey(ctx context.Context, table, key string) error {
	if tx.mode != watched || tx.watches.coversKey(table, key) {
		return nil
	}
	tx.watches.keys[tableKey{table, key}] = true // a failure ends the transaction
	return tx.sendWatch(ctx, "KWATCH", table, key)
}

// watchPrefix is watchKey for all the keys that start with prefix.
func (tx *Tx) watchPrefix(ctx context.Context, table, prefix string) error {
	if tx.mode != watched || tx.watches.coversPrefix(table, prefix) {
		return nil
	}
	tx.watches.prefixes[table] = prefix
	return tx.sendWatch(ctx, "PWATCH", table, prefix)
}

// watchDeletedKey is watchKey for a row that is about to be deleted.
func (tx *Tx) watchDeletedKey(ctx context.Context, table, key string) error {
	if tx.watches.coversKey(table, key) {
		return nil
	}
	tx.watches.deleteBytes += 2*(len(table)+len(key)) + watchOverhead // a watch has two bounds
	if tx.watches.deleteBytes <= maxDeleteWatches {
		return tx.watchKey(ctx, table, key)
	}
	prefix := key
	if earlier, found := tx.watches.deletePrefixes[table]; found {
		prefix = commonPrefix(earlier, key)
		if prefix == earlier {
			return nil
		}
	}
	tx.watches.deletePrefixes[table] = prefix
	return tx.watchPrefix(ctx, table, prefix)
}

func commonPrefix(a, b string) string {
	n := 0
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return a[:n]
}

func (tx *Tx) sendWatch(ctx context.Context, command, table, subject string) error {
	args := tableRequest(command, table, 1)
	args = append(args, obigclient.Text(subject))
	_, err := tx.send(ctx, obigclient.Write, args)
	return failed("read table", table, err)
}
