package installline

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/rollout/blob"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newService returns a service whose gateway is ROOT/bin/yakgate.
func newService(t *testing.T) (_ *Service, root string) {
	root = t.TempDir()
	s := must(boltstore.Open(filepath.Join(root, "store")))
	t.Cleanup(func() { _ = s.Close() })
	return New(Config{
		Store: s, Folder: filepath.Join(root, "agents"), Program: filepath.Join(root, "bin", "yakgate"),
		Addresses: Addresses{Listening: "192.0.2.1:7443"},
	}), root
}

// writeProgram writes the header of a program, followed by a text.
func writeProgram(path string, machine elf.Machine, text string) []byte {
	header := elf.Header64{Ident: [16]byte{0x7f, 'E', 'L', 'F', 2, 1, 1}, Machine: uint16(machine), Version: 1}
	content := append(must(binary.Append(nil, binary.LittleEndian, header)), text...)
	must(0, os.MkdirAll(filepath.Dir(path), 0o700))
	must(0, os.WriteFile(path, content, 0o600))
	return content
}

var hashes = regexp.MustCompile(`[0-9a-f]{64}`)

// files returns the binaries of a command that can still be downloaded.
func files(t *testing.T, s *Service, install *apiv1.Install) (binaries [][]byte) {
	script := must(io.ReadAll(must(s.Open(t.Context(), hashes.FindString(install.GetCommand())))))
	for _, hash := range hashes.FindAllString(string(script), -1) {
		if content, err := s.Open(t.Context(), hash); err == nil {
			binaries = append(binaries, must(io.ReadAll(content)))
		}
	}
	return binaries
}

func TestBinariesAreFoundByArchitectureAndAMissingOneIsReported(t *testing.T) {
	s, root := newService(t)
	prepare := func() (*apiv1.Install, error) { return s.Prepare(t.Context(), nil, "", time.Now()) }
	if _, err := prepare(); !fault.Is(err, fault.CapabilityMissing) || !strings.Contains(err.Error(), filepath.Join(root, "agents")) {
		t.Errorf("with no binary: %v", err)
	}
	var own []byte
	for _, path := range []string{"bin/yak-agent", "lib/yakgate/yak-agent", "agents/yak-agent-linux-amd64"} {
		own = writeProgram(filepath.Join(root, path), elf.EM_X86_64, path)
		if got := files(t, s, must(prepare())); len(got) != 1 || !bytes.Equal(got[0], own) {
			t.Errorf("%s is not preferred: %q", path, got)
		}
	}
	other := filepath.Join(root, "agents", "yak-agent-linux-arm64")
	writeProgram(other, elf.EM_X86_64, "")
	if _, err := prepare(); err == nil || !strings.Contains(err.Error(), "not a Linux program for arm64") {
		t.Errorf("with a binary of the wrong architecture: %v", err)
	}
	want := [][]byte{own, writeProgram(other, elf.EM_AARCH64, strings.Repeat("large", 1<<20))}
	both := must(prepare())
	if !slices.Equal(both.GetArchitectures(), []string{"amd64", "arm64"}) || !slices.EqualFunc(files(t, s, both), want, bytes.Equal) {
		t.Errorf("got %v", both)
	}
}

func TestACommandOutlivesAnUpgradeUntilItsTokenExpires(t *testing.T) {
	s, root := newService(t)
	path, expires := filepath.Join(root, "bin", "yak-agent"), time.Now().Add(30*24*time.Hour)
	first := writeProgram(path, elf.EM_X86_64, "first")
	install := must(s.Prepare(t.Context(), nil, "", expires))
	must(s.Prepare(t.Context(), nil, "", time.Now())) // A brief token must not shorten the time.
	second := writeProgram(path, elf.EM_X86_64, "the second")
	if got := files(t, s, must(s.Prepare(t.Context(), nil, "", expires))); !bytes.Equal(got[0], second) {
		t.Errorf("after an upgrade a new command gets %q", got)
	}
	sweep := func(at time.Time) { must(0, blob.Sweep(t.Context(), s.config.Store, store.PartitionOf(blobOwner), at)) }
	sweep(expires)
	if got := files(t, s, install); len(got) != 1 || !bytes.Equal(got[0], first) {
		t.Errorf("while its token lasts, the old command gets %q", got)
	}
	sweep(expires.Add(2 * blob.UploadRetention))
	if got := files(t, s, install); len(got) != 0 {
		t.Errorf("after its token has expired, the store still has %q", got)
	}
	sweep(expires.Add(ScriptRetention + 2*blob.UploadRetention))
	if _, err := s.Open(t.Context(), hashes.FindString(install.GetCommand())); !fault.Is(err, fault.NotFound) {
		t.Errorf("the script is kept for ever: %v", err)
	}
}

func TestANewCommandReplacesWhatARepairOfTheStoreHasDropped(t *testing.T) {
	s, root := newService(t)
	want := writeProgram(filepath.Join(root, "bin", "yak-agent"), elf.EM_X86_64, strings.Repeat("large", blob.ChunkBytes))
	earlier := must(s.Prepare(t.Context(), nil, "", time.Now()))
	db, partition := s.config.Store, store.PartitionOf(blobOwner)
	must(0, store.Update(t.Context(), db, partition, func(tx *store.Txn) error {
		for _, chunk := range must(db.Scan(t.Context(), partition, store.Range{Prefix: "blob-chunk/", Limit: 100})) {
			if len(chunk.Value) < blob.ChunkBytes { // the script, and the end of the binary
				tx.Delete(chunk.Key)
			}
		}
		return nil
	}))
	restarted := New(s.config)
	must(restarted.Prepare(t.Context(), nil, "", time.Now()))
	if got := files(t, restarted, earlier); len(got) != 1 || !bytes.Equal(got[0], want) {
		t.Errorf("the earlier command gets %d binaries, and not the whole one", len(got))
	}
}

func TestTheAddressIsTheBestThatIsKnown(t *testing.T) {
	everywhere := Addresses{Listening: "[::]:7443", Hosts: []string{"*.example.com", "localhost", "named.example.com"}}
	for _, c := range []struct {
		known                Addresses
		asked, apiHost, want string
	}{
		{Addresses{Public: "public:443"}, "[2001:db8::1]:1", "", "[2001:db8::1]:1"},
		{Addresses{Public: "public:443", Listening: "192.0.2.1:7443"}, "", "api:7444", "public:443"},
		{Addresses{Listening: "192.0.2.1:7443"}, "", "api:7444", "192.0.2.1:7443"},
		{everywhere, "", "api:7444", "api:7443"},
		{everywhere, "", "127.0.0.1:7444", "named.example.com:7443"},
		{everywhere, "", "$(reboot):7444", "named.example.com:7443"},
	} {
		if got, err := c.known.choose(c.asked, c.apiHost); got != c.want || err != nil {
			t.Errorf("%+v gave %q, %v", c, got, err)
		}
	}
}

func FuzzAnAcceptedAddressMeansNothingToAShell(f *testing.F) {
	for _, seed := range []string{"gw:7443", "[::1]:1", "[fe80::1%$x]:1", "a'b:1", "$(x):1", "gw", ":1", "gw:0", "-x:1", "https://gw:1", "gw\n:1"} {
		f.Add(seed)
	}
	plain := regexp.MustCompile(`^[\w\[][\w.:\]-]*:\d+$`)
	f.Fuzz(func(t *testing.T, address string) {
		if CheckAddress("gateway", address) == nil && !plain.MatchString(address) {
			t.Errorf("%q is accepted", address)
		}
	})
}
