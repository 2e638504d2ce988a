//go:build !linux

package ruledir

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
)

func statIn(dir *os.File, name string) (status, error) {
	if dir != nil {
		name = filepath.Join(dir.Name(), name)
	}
	info, err := os.Stat(name)
	if err != nil {
		return status{}, err
	}
	s := status{size: uint64(info.Size()), mtime: info.ModTime().UnixNano(), ctime: info.ModTime().UnixNano()}
	switch {
	case info.Mode().IsRegular():
		s.kind = plainFile
	case info.IsDir():
		s.kind = directory
	}
	return s, nil
}

func runConfined(*exec.Cmd, string) error { return errors.New("rule scripts run on Linux only") }

func readIn(*os.File, string, []byte) []byte { return nil }
