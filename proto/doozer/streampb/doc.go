// Package streampb holds the generated messages of doozer's streaming dialect.
//
// The package is a part of the kvd server and no supported API.
package streampb
