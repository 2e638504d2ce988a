//go:build !unix

package logtail

import (
	"encoding/binary"
	"io/fs"
	"os"
)

const openFlags = os.O_RDONLY

// idOf goes by the name, since an open file cannot be renamed or deleted here.
func idOf(info fs.FileInfo) fileID {
	name := digestOf([]byte(info.Name()))
	return fileID{inode: binary.BigEndian.Uint64(name[:])}
}

func isNearLimit(*os.File) bool { return false }

func isDeleted(fs.FileInfo) bool { return false }
