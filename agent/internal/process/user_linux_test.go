package process

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// serviceOf returns a name service that has only these programs, each given as the body of a shell script.
// test/host has the tests with a real directory.
func serviceOf(t *testing.T, programs map[string]string) nameService {
	t.Helper()
	if testing.Short() {
		t.Skip("starts programs")
	}
	dir := t.TempDir()
	for name, body := range programs {
		if err := os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+body+"\n"), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	return nameService{path: dir, wait: time.Minute}
}

func TestAUserFromADirectoryHasTheGroupsThatIDShows(t *testing.T) {
	service := serviceOf(t, map[string]string{
		"getent": `echo noise >&2; echo 'ada@corp:*:70001:70002:Lovelace: Ada:/home/ada:/bin/sh'`,
		"id":     `[ "$3" = ada@corp ] && echo 70002 70003`,
	})
	for _, key := range []string{`CORP\Ada`, "70001"} {
		u, err := service.lookup(t.Context(), key)
		if err != nil {
			t.Fatal(err)
		}
		if u.Name != "ada@corp" || u.Home != "/home/ada" || u.UID != 70001 || u.GID != 70002 || !slices.Equal(u.Groups, []uint32{70002, 70003}) {
			t.Errorf("%s is %+v", key, u)
		}
	}
}

func TestANameThatIsNoUsersFindsNobody(t *testing.T) {
	if testing.Short() {
		t.Skip("starts programs")
	}
	for _, name := range []string{"no-such-user", "4294967296", "+0", " 0", "-0", "--help", "root\x00b", ""} {
		if u, err := LookupUser(name); err == nil || !strings.Contains(err.Error(), "has no user") {
			t.Errorf("%q: got %+v, %v", name, u, err)
		}
	}
}

func TestLocalUsersAreFoundWithoutGetentAndID(t *testing.T) {
	service := serviceOf(t, nil)
	if u, err := service.lookup(t.Context(), "nobody"); err != nil || !slices.Contains(u.Groups, u.GID) {
		t.Errorf("got %+v, %v", u, err)
	}
	if _, err := service.lookup(t.Context(), "ada"); err == nil || !strings.Contains(err.Error(), "install getent") {
		t.Errorf("got %v", err)
	}
}

func TestADirectoryThatHangsFailsTheLookupOfOtherUsersOnly(t *testing.T) {
	service := serviceOf(t, map[string]string{"getent": "exec sleep 600", "id": "exec sleep 600"})
	service.wait = 20 * time.Millisecond
	for _, name := range []string{"ada", "nobody"} {
		if _, err := service.lookup(t.Context(), name); err == nil || !strings.Contains(err.Error(), "no answer within") {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if _, err := service.lookup(t.Context(), strconv.Itoa(os.Geteuid())); err != nil {
		t.Errorf("the agent's own user: %v", err)
	}
}

func TestAListingStopsAskingADirectoryThatHasFailed(t *testing.T) {
	service := serviceOf(t, map[string]string{"getent": `case $2 in 70002) exit 2;; 70003) exit 1;; esac; echo "u$2:x:$2:1::/:"`})
	var names UserNames
	var got []string
	for _, uid := range []int64{70002, 70001, 70003, 70004, 70001, 0} {
		got = append(got, names.of(t.Context(), service, uid))
	}
	if want := []string{"", "u70001", "", "", "u70001", "root"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzParsePasswd(f *testing.F) {
	f.Add("ada:x:1:2:Ada:/home/ada:/bin/sh\n")
	f.Add("::::::")
	f.Fuzz(func(t *testing.T, text string) {
		account, err := parsePasswd(text)
		if err == nil && (account.Username == "" || !strings.HasPrefix(text, account.Username+":")) {
			t.Errorf("%q gave %+v", text, account)
		}
	})
}
