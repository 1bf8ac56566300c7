package gateway

import (
	"fmt"

	"github.com/fedgate/fedgate/internal/textfile"
)

// LoadConfig returns DefaultConfig with the settings of a TOML file applied. A key
// that it does not know is an error. The file may be in UTF-8 or UTF-16.
func LoadConfig(path string) (Config, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return Config{}, fmt.Errorf("reading the configuration: %w", err)
	}
	cfg := DefaultConfig()
	file := textfile.TOML{Name: path, Text: text, KeysHint: "the keys are the flags of `fedgate serve --help`"}
	if err := textfile.DecodeTOML(file, &cfg); err != nil {
		return Config{}, err
	}
	return cfg, nil
}
