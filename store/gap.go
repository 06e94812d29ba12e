package store

// A gap is how a layer records deletions: it is a range in which the layer hides
// every key of the older layer and the file. The layer's own keys still show.
//
// A gap reaches from a deleted key up to the next key below the layer, so the gaps
// of neighbouring keys touch, and are joined. A cursor then passes any number of
// fresh deletions with one seek. A mark for each key would make a queue, which is
// always deleted from its head, cost time in the square of its length.
type gap = ranged[struct{}]

// remove takes key out of one space. It needs a gap only if the frozen layer or
// the file has the key.
func (b *Batch) remove(sp space, key []byte) {
	b.active.trees[sp].Delete(asString(key))
	if _, hidden := b.active.gaps[sp].at(asString(key)); hidden {
		return
	}
	if b.peekBelowActive(sp, key) == nil {
		return
	}
	low := string(key)
	b.active.addGap(sp, keyRange{low: low, high: b.nextBelowActive(sp, low)})
}

// addGap hides a range that starts at a deleted key, and overlaps no gap but
// for keys that are gone anyway.
func (l *layer) addGap(sp space, r keyRange) {
	l.addToFilter(r.low)
	l.bytes += len(r.low) + len(r.high) + entryOverhead
	gaps := l.gaps[sp]
	if before, ok := gaps.floor(r.low); ok && before.high == r.low {
		r.low = before.low
	}
	gaps.overwrite(gap{keyRange: r}, func(string) {})
	if after, ok := gaps.at(r.high); ok && r.high != "" {
		gaps.remove(after.low)
		gaps.put(gap{keyRange: keyRange{low: r.low, high: after.high}})
	}
}

// nextBelowActive returns the first key after key that the frozen layer or the
// file shows in one space, or "" if there is none.
func (v *View) nextBelowActive(sp space, key string) string {
	from := key + "\x00"
	next := v.nextInFile(sp, from)
	if v.frozen == nil {
		return next
	}
	v.frozen.trees[sp].Ascend(from, func(inLayer, _ string) bool {
		if next == "" || inLayer < next {
			next = string(asBytes(inLayer)) // a copy, as the key shares its memory with its value
		}
		return false
	})
	return next
}

// nextInFile returns the file's first key at or after from that the frozen
// layer does not hide, or "" if there is none.
func (v *View) nextInFile(sp space, from string) string {
	defer v.store.fatalOnDamage()
	for from != "" {
		key, _ := v.fileCursor(sp).Seek(asBytes(from))
		if key == nil {
			break
		}
		hiding, hidden := v.frozen.gapAt(sp, key)
		if !hidden {
			return string(key)
		}
		from = hiding.high
	}
	return ""
}

// gapAt returns the gap that holds key in a layer, which may be nil.
func (l *layer) gapAt(sp space, key []byte) (gap, bool) {
	if l == nil {
		return gap{}, false
	}
	return l.gaps[sp].at(asString(key))
}
