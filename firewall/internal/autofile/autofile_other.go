//go:build !linux

package autofile

import (
	"errors"
	"os"
)

const canSyncAll = false

func syncAll(*os.File) error { return errors.ErrUnsupported }

func ownerSetter(string) func(*os.File) { return func(*os.File) {} }

// removeStaging closes first, since Windows removes nothing that is open.
func removeStaging(dir *os.File) {
	_ = dir.Close()
	_ = os.RemoveAll(dir.Name())
}
