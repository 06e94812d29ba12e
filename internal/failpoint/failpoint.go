// Package failpoint marks the places where a fault test may crash, stall or
// fail a node. It does nothing unless the binary links package inject, which kvd
// does only under the build tag "faults".
//
// The tag changes no package but main, so the tests' binary shares all the others
// with the ordinary build, and they are compiled once.
package failpoint

import "sync/atomic"

// An Injector gives Hit and Tune their effects.
type Injector interface {
	Hit(name string) error
	Tune(name string, normal int) int
}

var (
	injector Injector
	// tunedWithout is set once Tune has been called without an injector.
	tunedWithout atomic.Bool
)

// Install must be called while the program is initialized, and before the packages
// that call Tune for their variables are. Go takes packages in the order of their
// import paths, as far as their imports allow.
func Install(i Injector) {
	if tunedWithout.Load() {
		panic("failpoint: a size was tuned before the injector was installed")
	}
	injector = i
}

// Hit marks a place. The caller treats an error as one from its disk.
func Hit(name string) error {
	if injector == nil {
		return nil
	}
	return injector.Hit(name)
}

// Tune returns a size, which a fault test may shrink to reach rare paths quickly.
func Tune(name string, normal int) int {
	if injector == nil {
		tunedWithout.Store(true)
		return normal
	}
	return injector.Tune(name, normal)
}
