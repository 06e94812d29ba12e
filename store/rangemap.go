package store

import "kvd/internal/sorted"

// A keyRange is the keys with low <= key < high. An empty high is open.
type keyRange struct{ low, high string }

// onlyKey returns the range of one key.
func onlyKey(key []byte) keyRange {
	high := string(key) + "\x00"
	return keyRange{low: high[:len(key)], high: high}
}

// endsAfter reports whether key is below the range's upper bound.
func (r keyRange) endsAfter(key string) bool { return r.high == "" || key < r.high }

// intersect returns the keys that r shares with a range that it overlaps.
func (r keyRange) intersect(other keyRange) keyRange {
	shared := keyRange{low: max(r.low, other.low), high: r.high}
	if other.high != "" && r.endsAfter(other.high) {
		shared.high = other.high
	}
	return shared
}

// bounds returns the range as the arguments of View.Scan.
func (r keyRange) bounds() (low, high []byte) {
	if r.high == "" {
		return asBytes(r.low), nil
	}
	return asBytes(r.low), asBytes(r.high)
}

// A ranged is a value that stands for a range of keys.
type ranged[V any] struct {
	keyRange
	value V
}

// A rangeMap holds values for ranges that do not overlap.
type rangeMap[V any] struct {
	byLow sorted.Map[string, ranged[V]]
}

func newRangeMap[V any]() *rangeMap[V] {
	return &rangeMap[V]{byLow: sorted.NewMap[string, ranged[V]]()}
}

func (m *rangeMap[V]) isEmpty() bool { return m == nil || m.byLow.Len() == 0 }

// clone takes constant time, as the two maps share their nodes until one changes.
func (m *rangeMap[V]) clone() *rangeMap[V] { return &rangeMap[V]{byLow: m.byLow.Clone()} }

// floor returns the last range that starts at or before key.
func (m *rangeMap[V]) floor(key string) (last ranged[V], found bool) {
	if m.isEmpty() {
		return last, false
	}
	_, last, found = m.byLow.Floor(key)
	return last, found
}

// at returns the range that holds key.
func (m *rangeMap[V]) at(key string) (ranged[V], bool) {
	r, found := m.floor(key)
	return r, found && r.endsAfter(key)
}

// each yields the ranges that overlap within, in order, until yield returns false.
func (m *rangeMap[V]) each(within keyRange, yield func(ranged[V]) bool) {
	if m.isEmpty() {
		return
	}
	from := within.low
	if first, ok := m.at(from); ok {
		from = first.low
	}
	m.byLow.Ascend(from, func(low string, r ranged[V]) bool {
		return within.endsAfter(low) && yield(r)
	})
}

// first returns the first range that overlaps within.
func (m *rangeMap[V]) first(within keyRange) (first ranged[V], found bool) {
	if m.isEmpty() {
		return first, false
	}
	first, found = m.at(within.low)
	if !found {
		_, first, found = m.byLow.Ceiling(within.low)
	}
	return first, found && within.endsAfter(first.low)
}

// put adds a range that overlaps no other, or replaces one with the same start.
func (m *rangeMap[V]) put(r ranged[V]) { m.byLow.Set(r.low, r) }

// remove takes out the range that starts at low.
func (m *rangeMap[V]) remove(low string) { m.byLow.Delete(low) }

// overwrite adds r, and cuts back the ranges that it overlaps. It tells changed
// the start of every range that it adds, shortens or removes.
func (m *rangeMap[V]) overwrite(r ranged[V], changed func(low string)) {
	m.cut(r.keyRange, changed)
	m.put(r)
	changed(r.low)
}

// cut takes the keys of r out of every range. It calls changed as overwrite does.
func (m *rangeMap[V]) cut(r keyRange, changed func(low string)) {
	for {
		old, ok := m.first(r)
		if !ok {
			return
		}
		m.remove(old.low)
		if old.low < r.low {
			m.put(ranged[V]{keyRange{old.low, r.low}, old.value})
		}
		changed(old.low)
		if r.high != "" && old.endsAfter(r.high) {
			m.put(ranged[V]{keyRange{r.high, old.high}, old.value})
			changed(r.high)
		}
	}
}
