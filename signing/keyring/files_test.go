package keyring

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func install(t testing.TB, hosts ...string) (*Keyring, string) {
	dir := t.TempDir()
	expect.Must(Init(dir))
	return expect.Must(Open(dir, hosts)), dir
}

func TestInitMakesPrivateFilesOnce(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	if !expect.Must(Init(dir)) {
		t.Fatal("nothing was created")
	}
	var names []string
	expect.OK(filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		names = append(names, d.Name())
		if mode := expect.Must(d.Info()).Mode(); mode.Perm()&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%s has mode %s", path, mode)
		}
		return err
	}))
	if !slices.Equal(names, []string{"data", "credentials", "keyring.json", "root", "key.pem"}) {
		t.Errorf("the folder holds %v", names)
	}
	before := expect.Must(os.ReadFile(credentialsPath(dir)))
	again := expect.Must(Init(dir))
	expect.OK(os.RemoveAll(filepath.Join(dir, rootDir)))
	if again || expect.Must(Init(dir)) || exists(filepath.Join(dir, rootDir)) || !bytes.Equal(before, expect.Must(os.ReadFile(credentialsPath(dir)))) {
		t.Error("a later Init changed the folder")
	}
}

func TestInitFinishesARunThatWasCutShort(t *testing.T) {
	for _, rootMoved := range []bool{false, true} {
		dir := t.TempDir()
		expect.OK(stage(dir))
		staged := expect.Must(Open(filepath.Join(dir, stagingDir), nil))
		if rootMoved {
			expect.OK(os.Rename(filepath.Join(dir, stagingDir, rootDir), filepath.Join(dir, rootDir)))
		}
		if !expect.Must(Init(dir)) || expect.Must(Open(dir, nil)).Pin() != staged.Pin() || expect.Must(rotate(dir)) != Prepared {
			t.Errorf("with root moved %v, the first run's keys were not taken up", rootMoved)
		}
	}
}

func TestRacingInitsLeaveOneInstallation(t *testing.T) {
	dir := t.TempDir()
	var wg sync.WaitGroup
	var created atomic.Int32
	for range 8 {
		wg.Go(func() {
			if did, err := Init(dir); err != nil {
				t.Error(err)
			} else if did {
				created.Add(1)
			}
		})
	}
	wg.Wait()
	if _, err := rotate(dir); err != nil || created.Load() != 1 {
		t.Errorf("created %d times; rotating: %v", created.Load(), err)
	}
}

func TestLostCredentialsAreNotSilentlyReplaced(t *testing.T) {
	_, dir := install(t)
	expect.OK(os.RemoveAll(filepath.Join(dir, credentialsDir)))
	expect.Fault(t, expect.Err(Init(dir)), fault.WrongState, "has root/ but no credentials/")
	expect.Fault(t, expect.Err(Open(dir, nil)), fault.NotFound, "is missing")
}

func TestRotationNeedsThisInstallationsRoot(t *testing.T) {
	k, dir := install(t)
	_, other := install(t)
	expect.OK(os.RemoveAll(filepath.Join(dir, rootDir)))
	expect.Fault(t, expect.Err(rotate(dir)), fault.WrongState, "the root key is offline")
	expect.OK(os.Rename(filepath.Join(other, rootDir), filepath.Join(dir, rootDir)))
	expect.Fault(t, expect.Err(rotate(dir)), fault.WrongState, "another installation's")
	if expect.Must(k.Reload()) {
		t.Error("a refused rotation changed the credentials")
	}
}

func TestAGenerationHasOnlyOneSetOfKeys(t *testing.T) {
	_, dir := install(t)
	path := credentialsPath(dir)
	first := expect.Must(os.ReadFile(path))
	expect.Must(rotate(dir))
	second := expect.Must(os.ReadFile(path))
	expect.Fault(t, publish(dir, 2, []byte("a slower run's keys")), fault.Conflict, "another rotation")

	// A run that claimed the generation and died.
	expect.OK(os.Rename(path, filepath.Join(dir, credentialsDir, ".generation-2")))
	expect.OK(os.WriteFile(path, first, 0o600))
	expect.Must(rotate(dir))
	if !bytes.Equal(expect.Must(os.ReadFile(path)), second) || len(expect.Must(os.ReadDir(filepath.Dir(path)))) != 1 {
		t.Error("the claimed generation was not the one installed, or files were left")
	}
}

func TestReloadKeepsWhatItHasWhenTheFileIsWorse(t *testing.T) {
	k, dir := install(t)
	_, other := install(t)
	expect.Must(rotate(other))
	expect.Must(rotate(other))
	path := credentialsPath(dir)
	first := string(expect.Must(os.ReadFile(path)))
	expect.Must(rotate(dir))
	if !expect.Must(k.Reload()) || expect.Must(k.Reload()) {
		t.Fatal("a new generation is a change, once")
	}
	second := string(expect.Must(os.ReadFile(path)))
	for want, text := range map[string]string{
		"went back from generation 2 to 1": first,
		"another installation":             string(expect.Must(os.ReadFile(credentialsPath(other)))),
		"not the JSON":                     second[:len(second)/2],
		"do not fit its phase":             strings.Replace(second, `"prepared"`, `"steady"`, 1),
		"not the bundle's":                 strings.NewReplacer(`"active"`, `"next"`, `"next"`, `"active"`).Replace(second),
		"has format 3":                     `{"root": {}, "format": 3}`,
	} {
		expect.OK(os.WriteFile(path, []byte(text), 0o600))
		if changed, err := k.Reload(); changed || err == nil || !strings.Contains(err.Error(), want) || k.Generation() != 2 {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	expect.OK(os.WriteFile(path, []byte(byteOrderMark+strings.ReplaceAll(second, "\n", "\r\n")), 0o600))
	if changed, err := k.Reload(); changed || err != nil {
		t.Errorf("saved on Windows: %v, %v", changed, err)
	}
}

func FuzzCredentials(f *testing.F) {
	k, _ := install(f)
	f.Add(k.current.Load().text)
	f.Add([]byte("{}"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if g, err := parse("keyring.json", text); err != nil {
			if !strings.HasPrefix(err.Error(), "keyring.json") {
				t.Fatal(err)
			}
		} else if g.issuer.CheckSignatureFrom(g.root) != nil {
			t.Fatal("a CA of another root was accepted")
		}
	})
}

func FuzzHost(f *testing.F) {
	for _, host := range []string{"Bücher.example.", "*.a.b", "[::1]", "a_b", "a:1", "a\xc3b"} {
		f.Add(host)
	}
	_, dir := install(f)
	f.Fuzz(func(t *testing.T, host string) {
		k, err := Open(dir, []string{host})
		if err != nil {
			expect.Fault(t, err, fault.InvalidArgs, "host")
		} else if _, err := k.ServerCertificate(); err != nil || CheckHosts(k.hosts) != nil {
			t.Fatalf("%q was accepted as %q, which does not work: %v", host, k.hosts, err)
		}
	})
}
