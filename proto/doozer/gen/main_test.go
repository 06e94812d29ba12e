//go:build protogen

package main

import (
	"os"
	"path/filepath"
	"testing"
)

func TestCommittedCodeIsCurrent(t *testing.T) {
	files, err := generate("..", []string{"streampb/stream.proto", "v08pb/v08.proto"})
	if err != nil || len(files) != 2 {
		t.Fatalf("generated %d files: %v", len(files), err)
	}
	for _, f := range files {
		committed, err := os.ReadFile(filepath.Join("..", f.GetName()))
		if err != nil || string(committed) != f.GetContent() {
			t.Errorf("%s is stale (%v); run go generate ./...", f.GetName(), err)
		}
	}
}
