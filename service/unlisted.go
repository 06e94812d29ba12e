package service

import "strings"

// isUnlisted reports whether a listing or a watch that hides the streaming dialect's
// discovery files passes over path. asked is its directory or its glob.
//
// To a client of doozer 0.8, all outside /ctl is the users' data, which it may save
// and write back to any cluster. So it sees those files only if it asks for them by name.
func isUnlisted(asked, path string) bool {
	top := topName(path)
	return (top == "doozer" || top == "ping") && topName(asked) != top
}

// topName returns the first name of a path or of a glob.
func topName(path string) string {
	name, _, _ := strings.Cut(path[1:], "/")
	return name
}
