// Package tree is doozer's file system on the store: paths, directories, globs
// and walk order.
//
// Only files are stored. A directory exists for as long as there is a file
// below it, and no path is both a file and a directory.
//
// A file's key is 'f' and its path, with each slash replaced by a byte that is
// lower than every character of a name. Key order is then walk order: depth
// first, with the names in a directory in byte order. A file's value in the
// store is the name of the session that owns it, if any, and then its content.
//
// Get reads one file. A Listing or a Walk reads many, in bounded steps, so that
// no view blocks the store's writer for long. A write has two parts: Op.Evaluate
// tests its conditions, and Put or Remove makes the change. The server writes
// only through session.TreeWriter, which does both and keeps sessions and locks
// in step with the files.
//
// The package is a part of the kvd server and no supported API.
package tree
