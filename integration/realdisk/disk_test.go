//go:build realdisk && linux

package realdisk

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"kvd/internal/testutil"
)

// A disk is an ext4 file system on a loop device, whose image lies in a tmpfs of
// its own. The image holds what has reached the disk, and nothing that is only
// in the file system's cache.
type disk struct {
	t     *testing.T
	dir   string // the mount point
	pool  string // the tmpfs
	image string
}

// newDisk mounts an empty disk until the test ends. Nodes that are started later end before it.
func newDisk(t *testing.T, megabytes int) *disk {
	t.Helper()
	d := &disk{t: t, dir: t.TempDir(), pool: t.TempDir()}
	d.image = filepath.Join(d.pool, "image")
	// The pool has room for the image and one copy.
	d.run("mount", "-t", "tmpfs", "-o", fmt.Sprintf("size=%dm", 2*megabytes+1), "none", d.pool)
	t.Cleanup(func() { _ = syscall.Unmount(d.pool, syscall.MNT_DETACH) })
	size := fmt.Sprint(megabytes, "M")
	const noBackgroundWrites = "-Elazy_itable_init=0,lazy_journal_init=0"
	d.run("mkfs.ext4", "-q", "-b4096", "-m0", noBackgroundWrites, d.image, size)
	d.mount()
	t.Cleanup(func() { _ = syscall.Unmount(d.dir, syscall.MNT_DETACH) })
	return d
}

func (d *disk) run(name string, args ...string) string {
	d.t.Helper()
	out, err := exec.Command(name, args...).CombinedOutput()
	if err != nil {
		d.t.Fatalf("%s %q: %v: %s", name, args, err, out)
	}
	return strings.TrimSpace(string(out))
}

// mount uses the options under which ext4 saves the least that it was not told to sync.
func (d *disk) mount() {
	d.t.Helper()
	d.run("mount", "-o", "loop,data=writeback,commit=600,noauto_da_alloc", d.image, d.dir)
}

func (d *disk) unmount() {
	d.t.Helper()
	testutil.Retry(d.t, "the disk to be idle", func() error { return syscall.Unmount(d.dir, 0) })
}

// reboot empties the file system's cache, after writing out what it has marked as dirty.
func (d *disk) reboot() {
	d.t.Helper()
	d.unmount()
	d.mount()
}

// cutPower keeps only what is on the disk now. Its users must be frozen, and kill must end them.
func (d *disk) cutPower(kill func()) {
	d.t.Helper()
	device := filepath.Base(d.run("findmnt", "-no", "SOURCE", d.dir))
	activity := func() []byte {
		return testutil.Value(os.ReadFile(filepath.Join("/sys/block", device, "stat")))
	}
	copied := d.image + ".copy"
	// A copy that overlaps a write by the kernel would be a state that the disk never had.
	testutil.Eventually(d.t, "a copy of the quiet disk", func() bool {
		before := activity()
		d.run("cp", d.image, copied)
		const inFlightField = 8
		return bytes.Equal(before, activity()) && string(bytes.Fields(before)[inFlightField]) == "0"
	})
	kill()
	d.unmount()
	testutil.Must(d.t, os.Rename(copied, d.image))
	d.mount()
}

// back gives all of the image its room in the pool.
func (d *disk) back() {
	d.t.Helper()
	d.run("fallocate", "-l", fmt.Sprint(testutil.Value(os.Stat(d.image)).Size()), d.image)
}

// thin takes away the backing of the blocks that are free now, as on a thin volume.
func (d *disk) thin() {
	d.t.Helper()
	d.run("sync", "-f", d.dir)
	d.run("fstrim", d.dir)
}

// failWrites makes the device refuse writes to blocks without backing, until mend is called.
func (d *disk) failWrites() (mend func()) { return fill(d.t, d.pool, 0) }

// fill takes all the room on the file system of dir but for spare bytes, until free is called.
func fill(t *testing.T, dir string, spare int64) (free func()) {
	t.Helper()
	file := testutil.Value(os.CreateTemp(dir, "filler"))
	defer file.Close()
	size := int64(0)
	for step := int64(64 << 20); step >= 4096; {
		err := syscall.Fallocate(int(file.Fd()), 0, size, step)
		switch {
		case err == nil:
			size += step
		case errors.Is(err, syscall.ENOSPC):
			step /= 2
		case !errors.Is(err, syscall.EINTR):
			t.Fatal(err)
		}
	}
	if spare > 0 {
		testutil.Must(t, file.Truncate(max(0, size-spare)))
	}
	testutil.Must(t, file.Sync())
	return func() { testutil.Must(t, os.Remove(file.Name())) }
}

// spoil overwrites the first two blocks of a file on the device, and leaves the cache as it is.
func (d *disk) spoil(path string) {
	d.t.Helper()
	d.run("sync", "-f", d.dir)
	testutil.Value(os.ReadFile(path))
	image := testutil.Value(os.OpenFile(d.image, os.O_WRONLY, 0))
	defer image.Close()
	file := testutil.Value(os.Open(path))
	defer file.Close()
	for index := range 2 { // bbolt can do without one of its first two pages
		const fibmap = 1 // the request that turns a file's block into the device's
		block := int32(index)
		_, _, errno := syscall.Syscall(
			syscall.SYS_IOCTL, file.Fd(), fibmap, uintptr(unsafe.Pointer(&block)))
		if errno != 0 {
			d.t.Fatal(errno)
		}
		if block != 0 { // else the file is shorter
			testutil.Value(image.WriteAt(bytes.Repeat([]byte{0xa5}, 4096), int64(block)*4096))
		}
	}
}
