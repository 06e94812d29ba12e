package table

import "kvd/store"

func keyspaceKey(name string) []byte { return append([]byte{keyspacePrefix}, name...) }

// Register creates the keyspace unless it exists.
func Register(b *store.Batch, name string) {
	if !HasKeyspace(&b.View, name) {
		b.Put(keyspaceKey(name))
	}
}

// HasKeyspace reports whether the keyspace was registered.
func HasKeyspace(v *store.View, name string) bool {
	_, ok := v.Get(keyspaceKey(name))
	return ok
}

// Keyspaces yields the names of the keyspaces in ascending order, starting at
// from, until yield returns false.
func Keyspaces(v *store.View, from string, yield func(name string) bool) {
	c := v.Scan(keyspaceKey(from), []byte{keyspacePrefix + 1}, false)
	for c.Next() {
		if !yield(string(c.Key()[1:])) {
			return
		}
	}
}

// Tables yields the names of a keyspace's tables in ascending order, starting
// at from, until yield returns false.
func Tables(v *store.View, keyspace, from string, yield func(name string) bool) {
	prefix := appendField([]byte{cellPrefix}, keyspace)
	first := Table{Keyspace: keyspace, Name: from}
	c := v.Scan(first.prefix(0), store.PrefixEnd(prefix), false)
	for c.Next() {
		name, _ := cutField(c.Key()[len(prefix):])
		t := Table{Keyspace: keyspace, Name: string(name)}
		if !yield(t.Name) {
			return
		}
		c.Seek(t.Keys(nil, nil).High) // skips the rest of the table's cells
	}
}
