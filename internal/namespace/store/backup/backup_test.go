package backup

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"maps"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
)

// version1 must be read by every later release: never change it.
func version1() []byte {
	return summed("fedgate backup\n\x00\x00\x00\x01" + "\x00\x00\x00\x01\x00\x00\x00\x02axy" + "\x00\x00\x00\x02\x00\x00\x00\x01bcz")
}

func summed(start string) []byte {
	data := append([]byte(start), make([]byte, 8)...)
	sum := sha256.Sum256(data)
	return append(data, sum[:]...)
}

func written(t *testing.T, records map[string]string) []byte {
	var out bytes.Buffer
	if err := Write(&out, storetest.Content(records, nil)); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func TestVersion1(t *testing.T) {
	want := map[string]string{"a": "xy", "bc": "z"}
	var got storetest.Copy
	if err := got.Load(Read(bytes.NewReader(version1()))); err != nil || !maps.Equal(got.Records(), want) {
		t.Errorf("read %q: %v", got.Records(), err)
	}
	if data := written(t, want); !bytes.Equal(data, version1()) {
		t.Errorf("it is now written as %q", data)
	}
}

func TestDamageIsFound(t *testing.T) {
	bad := [][]byte{
		append(version1(), 0),
		summed("fedgate backup\n\x00\x00\x00\x02"),
		summed("fedgate backup\n\x00\x00\x00\x01" + strings.Repeat("\x00\x00\x00\x01\x00\x00\x00\x01ax", 2)),
		written(t, map[string]string{"k": strings.Repeat("v", store.MaxBatchBytes)}),
		written(t, map[string]string{strings.Repeat("k", maxKeyBytes+1): "v"}),
	}
	for i := range version1() {
		bad = append(bad, version1()[:i])
		for bit := range 8 {
			flipped := version1()
			flipped[i] ^= 1 << bit
			bad = append(bad, flipped)
		}
	}
	for _, data := range bad {
		if err := Verify(bytes.NewReader(data)); !errors.Is(err, ErrInvalid) {
			t.Errorf("%.100q gave %v", data, err)
		}
	}
	largest := map[string]string{strings.Repeat("k", maxKeyBytes): strings.Repeat("v", store.MaxBatchBytes-maxKeyBytes)}
	if err := Verify(bytes.NewReader(written(t, largest))); err != nil {
		t.Errorf("the largest record gave %v", err)
	}
}

func TestFailedWriteIsInvalid(t *testing.T) {
	var out bytes.Buffer
	failure := errors.New("the store broke off")
	if err := Write(&out, storetest.Content(map[string]string{"k": strings.Repeat("v", 2*bufferBytes)}, failure)); !errors.Is(err, failure) {
		t.Errorf("writing gave %v", err)
	}
	if err := Verify(&out); !errors.Is(err, ErrInvalid) {
		t.Errorf("reading gave %v", err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(version1())
	f.Add(version1()[:30])
	f.Fuzz(func(t *testing.T, data []byte) {
		var again bytes.Buffer
		err := Write(&again, Read(bytes.NewReader(data)))
		if err == nil && !bytes.Equal(again.Bytes(), data) || err != nil && !errors.Is(err, ErrInvalid) {
			t.Errorf("it came back as %q: %v", again.Bytes(), err)
		}
	})
}
