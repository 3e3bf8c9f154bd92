//go:build linux || darwin

package health

import (
	"os"

	"golang.org/x/sys/unix"
)

// SpaceAt measures the file system of a directory.
func SpaceAt(dir string) Space {
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) != nil {
		return Space{}
	}
	free := fs.Bavail
	if fs.Files > 0 && fs.Ffree == 0 {
		free = 0
	} else if os.Geteuid() == 0 {
		free = fs.Bfree // root may use the reserve
	}
	return Space{Free: free * uint64(fs.Bsize), Size: fs.Blocks * uint64(fs.Bsize)}
}
