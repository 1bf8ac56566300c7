package textfile

import (
	"fmt"
	"io"
	"os"
	"strings"
)

// maxPassword keeps a file that was named by mistake from being read whole, and sent.
const maxPassword = 4096

// Password returns the one line in a file.
func Password(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	return PasswordFrom(path, file)
}

// PasswordFrom is Password for a file that is open.
func PasswordFrom(name string, r io.Reader) (string, error) {
	text, err := io.ReadAll(io.LimitReader(r, int64(maxPassword+len("\r\n")+1)))
	if err != nil {
		return "", err
	}
	password := strings.TrimSuffix(strings.TrimSuffix(string(text), "\n"), "\r")
	if password == "" || len(password) > maxPassword || strings.Contains(password, "\n") {
		return "", fmt.Errorf("the password file %s must hold one line of 1 to %d bytes", name, maxPassword)
	}
	return password, nil
}
