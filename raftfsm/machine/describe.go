package machine

import (
	"kvd/internal/codec"
	"kvd/store"
)

// Costliest is the command that did the most work in one Apply.
type Costliest struct {
	Index  store.Index
	Origin string
	// Work is in the units of store.View.Work.
	Work    int
	command []byte
}

var kindNames = [...]string{
	kindNoop:         "noop",
	kindTick:         "tick",
	kindWriteFiles:   "write-files",
	kindLockFile:     "lock-file",
	kindWithdraw:     "withdraw",
	kindRegister:     "register",
	kindCommit:       "commit",
	kindAcquire:      "acquire",
	kindRelease:      "release",
	kindAnnounce:     "announce",
	kindSetMembers:   "set-members",
	kindStrike:       "strike",
	kindEvict:        "evict",
	kindRaiseHorizon: "raise-horizon",
	kindRaiseVersion: "raise-version",
	kindStep:         "step",

	kindWritePlainFiles: "write-plain-files",
	kindStage:           "stage",
	kindPublish:         "publish",
	kindUnstage:         "unstage",
}

// Describe returns the kind of the command, and the first path, table, lock or
// session that it names, if any.
func (c Costliest) Describe() (kind, subject string) {
	if len(c.command) == 0 {
		return "none", ""
	}
	in := codec.NewReader(c.command[1:])
	switch c.command[0] {
	case kindWriteFiles, kindWritePlainFiles:
		if in.Count() > 0 {
			subject = readOp(&in).Path
		}
	case kindLockFile:
		subject = readLockFile(&in).Op.Path
	case kindCommit:
		subject = readCommitSubject(&in)
	case kindStage, kindPublish:
		in.Uint() // the commit's id
		in.Uint() // the number of its earlier parts
		subject = readCommitSubject(&in)
	case kindAcquire:
		request := readAcquire(&in, c.Origin)
		subject = request.Keyspace + "/" + request.Name
	case kindStrike:
		subject = readStrike(&in).Name
	}
	return kindNames[c.command[0]], subject
}
