package table

import (
	"kvd/store"
)

func keyspaceKey(name string) []byte { return append([]byte{keyspacePrefix}, name...) }

// HasKeyspace reports whether the keyspace was registered.
func HasKeyspace(v *store.View, name string) bool {
	_, ok := v.Get(keyspaceKey(name))
	return ok
}

// Keyspaces yields the keyspaces from the name from on, ascending, until yield returns false.
func Keyspaces(v *store.View, from string, yield func(name string) bool) {
	for c := v.Scan(keyspaceKey(from), []byte{keyspacePrefix + 1}, false); c.Next(); {
		if !yield(string(c.Key()[1:])) {
			return
		}
	}
}

// Tables yields the keyspace's tables from the name from on, ascending, until yield returns false.
func Tables(v *store.View, keyspace, from string, yield func(name string) bool) {
	all := prefixSpan(keyspaceCells(keyspace))
	for c := v.Scan(Table{keyspace, from}.prefix(0), all.High, false); c.Next(); {
		name, _ := cutField(c.Key()[len(all.Low):])
		if !yield(string(name)) {
			return
		}
		c.Seek(Table{keyspace, string(name)}.Keys(nil, nil).High)
	}
}

// Register creates the keyspace unless it exists.
func Register(b *store.Batch, name string) {
	if !HasKeyspace(&b.View, name) {
		b.Put(keyspaceKey(name))
	}
}
