// Package v08pb holds the generated messages of doozer 0.8.
//
// The package is a part of the kvd server and no supported API.
package v08pb
