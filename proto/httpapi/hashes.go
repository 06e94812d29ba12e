package httpapi

import (
	"net/http"

	"kvd/service"
	"kvd/store"
)

// Hashes is the reply of /v1/hashes.
type Hashes struct {
	Revision store.Revision `json:"revision"`
	// Equal tells that no two of the members that answered differ.
	Equal   bool         `json:"equal"`
	Members []MemberHash `json:"members"`
}

// MemberHash has a member's hash, or why there is none.
type MemberHash struct {
	ID    string `json:"id"`
	Hash  string `json:"hash,omitempty"`
	Error string `json:"error,omitempty"`
}

func (*API) hashes(r *http.Request, reader service.Reader) (Hashes, error) {
	hashes, err := reader.Hashes(r.Context())
	if err != nil {
		return Hashes{}, err
	}
	reply := Hashes{Revision: hashes.Revision, Equal: hashes.Equal()}
	for _, m := range hashes.Members {
		member := MemberHash{ID: m.Name, Hash: m.Hash}
		if m.Err != nil {
			member.Error = m.Err.Error()
		}
		reply.Members = append(reply.Members, member)
	}
	return reply, nil
}
