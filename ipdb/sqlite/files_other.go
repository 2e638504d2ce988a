//go:build !unix

package sqlite

import (
	"errors"
	"io/fs"
)

func isGone(err error) bool { return errors.Is(err, fs.ErrNotExist) }

func copyOwner(string, fs.FileInfo) {}
