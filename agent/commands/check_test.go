package commands

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCheckNamesTheSettingsThatWouldFailAJob(t *testing.T) {
	crlf := filepath.Join(t.TempDir(), "hook")
	if err := os.WriteFile(crlf, []byte("#!/bin/sh\r\n"), 0o755); err != nil {
		t.Fatal(err)
	}
	for key, wrong := range map[string]Config{
		"web_server":            {Sites: Sites{WebServer: "ngnix"}},
		"sites_dir":             {Sites: Sites{SitesDir: "www"}},
		"log_dir":               {Sites: Sites{LogDir: "/var/log/$x"}},
		"address":               {Sites: Sites{Address: "localhost"}},
		"resolvers":             {Sites: Sites{Resolvers: []string{"dns.test"}}},
		"http_port":             {Sites: Sites{HTTPPort: 70000}},
		"https_port":            {Sites: Sites{HTTPSPort: 80}},
		"php_pools.shop":        {Sites: Sites{PHPPools: map[string]string{"shop": "shop.sock"}}},
		"directory_url":         {SSL: SSL{DirectoryURL: "acme.test/directory"}},
		"ca_roots":              {SSL: SSL{CARoots: []string{crlf}}},
		"ssl.dns_hook":          {SSL: SSL{DNSHook: crlf}},
		"services.nginx.reload": {Services: Services{"nginx": {Reload: []string{crlf}}}},
		"folders.app.check":     {Folders: map[string]Folder{"app": {Check: []string{crlf}}}},
		"datastores.db.program": {Datastores: map[string]Datastore{"db": {Program: []string{crlf}}}},
	} {
		if err := wrong.Check(); err == nil || !strings.Contains(err.Error(), key) {
			t.Errorf("%s: got %v", key, err)
		}
	}
	pools := map[string]string{"a": "/run/php/a.sock", "b": "127.0.0.1:9000"}
	for _, right := range []Config{{}, {Sites: Sites{WebServer: "apache", PHPPools: pools}, SSL: SSL{DNSHook: "/not/installed/yet"}}} {
		if err := right.Check(); err != nil {
			t.Error(err)
		}
	}
}
