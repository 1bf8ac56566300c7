package boltstore_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
)

func TestChangesDoNotMakeTheFileResident(t *testing.T) {
	const batches, perBatch = 24, 1000
	path := filepath.Join(t.TempDir(), "db")
	s, err := boltstore.Open(path)
	if err == nil {
		defer s.Close()
		err = s.Follow(t.Context(), &storetest.Copy{})
	}
	// The second round rewrites the first, and so touches every page.
	for batch := 0; batch < 2*batches && err == nil; batch++ {
		b := store.Batch{If: storetest.Record("head", "")}
		for i := range perBatch {
			b.Then = append(b.Then, storetest.Record(fmt.Sprintf("%02d/%03d", batch%batches, i), strings.Repeat("v", 500)))
		}
		err = s.Commit(t.Context(), b)
	}
	if err != nil {
		t.Fatal(err)
	}
	maps, err := os.ReadFile("/proc/self/smaps")
	match := regexp.MustCompile(`(?s)` + regexp.QuoteMeta(path) + `.*?\nRss: +(\d+) kB`).FindSubmatch(maps)
	if match == nil {
		t.Fatalf("the file is not mapped: %v", err)
	}
	if resident, _ := strconv.Atoi(string(match[1])); resident > 8<<10 {
		t.Errorf("%d KiB of the file are resident", resident)
	}
}
