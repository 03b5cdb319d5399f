//go:build unix

package site_test

import (
	"bytes"
	"io"
	"mime/multipart"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

// reportScript prints what PHP was given.
const reportScript = `<?php
if (isset($_GET["sleep"])) sleep(3);
if (isset($_GET["big"])) for ($i = 0; $i < 6; $i++) header("X-Big-$i: " . str_repeat("x", 7000));
if (isset($_GET["host"])) exit("host=$_SERVER[HTTP_HOST];");
if (isset($_GET["flush"])) { echo "first\n"; flush(); while (!file_exists(__DIR__ . "/end")) usleep(20000); }
header("X-Frame-Options: ALLOWALL");
printf("script=%s info=%s method=%s query=%s body=%d upload=%d auth=%s limits=%s/%s/%s;",
	$_SERVER["SCRIPT_NAME"], $_SERVER["PATH_INFO"] ?? "", $_SERVER["REQUEST_METHOD"], $_SERVER["QUERY_STRING"],
	strlen(file_get_contents("php://input")), $_FILES["file"]["size"] ?? 0, $_SERVER["HTTP_AUTHORIZATION"] ?? "",
	ini_get("upload_max_filesize"), ini_get("post_max_size"), ini_get("max_execution_time"));`

// withPHP starts a pool of one worker, and returns an agent that knows it.
func withPHP(t *testing.T, s *webserver.Server) *webserver.Agent {
	t.Helper()
	s.StartPHP(t)
	if s.Name == service.Nginx {
		webserver.WriteFile(t, filepath.Join(s.Dir, "etc", "fastcgi_params"), `fastcgi_param REQUEST_METHOD $request_method;
			fastcgi_param REQUEST_URI $request_uri; fastcgi_param QUERY_STRING $query_string; fastcgi_param SCRIPT_NAME $fastcgi_script_name;
			fastcgi_param CONTENT_TYPE $content_type; fastcgi_param CONTENT_LENGTH $content_length; fastcgi_param HTTP_HOST $host;`)
	}
	return s.Agent(ssl.Config{})
}

func TestPHPGetsWhatApplicationsExpect(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		a, v := withPHP(t, s), newVisitor(t, s, nil)
		const source = `<?php echo "ran";`
		writeSite(t, s, "a.test", "public/index.php", reportScript, "public/file.php", reportScript, "public/api/index.php", reportScript,
			"public/picture.jpg", source, "public/picture.php.jpg", source, "public/folder.php/picture.jpg", source)
		a.Must(t, create, args{"domain": "a.test", "php_fpm": true})

		v.expect("http://a.test/file.php/12/notes.pdf?a=b", 200, "script=/file.php info=/12/notes.pdf method=GET query=a=b ")
		v.expect("http://a.test/file.php/team/index.php", 200, "script=/file.php info=/team/index.php ")
		v.expect("http://a.test/index.php/a%20b", 200, "script=/index.php info=/a b ")
		v.expect("http://a.test/old/page.php/x?a=b", 200, "script=/index.php info= method=GET query=a=b ")
		v.expect("http://a.test/files/a%2Fb", 200, "script=/index.php ")
		v.expect("http://a.test/route", 200, "auth=Bearer abc ", "Authorization", "Bearer abc")
		v.expect("http://a.test/?big", 200, "script=")
		v.check(v.send(http.MethodPut, "http://a.test/?a=b", nil), 200, "script=/index.php info= method=PUT query=a=b ")
		v.check(v.send(http.MethodOptions, "http://a.test/api/", nil), 200, "script=/api/index.php info= method=OPTIONS")

		v.expect("http://a.test:8080/?host", 200, "host=a.test:8080;")
		if to := v.expect("http://a.test:8080/api", 301, "").Header.Get("Location"); strings.TrimPrefix(to, "http://a.test:8080") != "/api/" {
			t.Errorf("a folder redirects to %s", to)
		}
		writeSite(t, s, "a.test", "public/docs/app.mjs", "")
		v.expect("http://a.test/docs/?a=b", 200, "script=/index.php info= method=GET query=a=b ")
		writeSite(t, s, "a.test", "public/manual/index.html", "the manual")
		v.expect("http://a.test/manual/", 200, "the manual")
		if kind := v.expect("http://a.test/docs/app.mjs", 200, "").Header.Get("Content-Type"); s.Name == service.Nginx && kind != "text/javascript" {
			t.Errorf("a module has the type %s", kind)
		}
		if s.Name == service.Apache { // nginx streams a response that has the header X-Accel-Buffering: no.
			v.expectFirstLine("http://a.test/?flush", "first\n")
			writeSite(t, s, "a.test", "public/end", "")
		}

		v.expect("http://a.test/picture.jpg", 200, source)
		v.expect("http://a.test/picture.php.jpg", 200, source)
		for _, path := range []string{"picture.jpg/x.php", "picture.jpg/.php", "picture.jpg%00.php", "picture.jpg%0a.php", "folder.php/picture.jpg", "folder.php/picture.jpg/x.php"} {
			if got := v.send(http.MethodGet, "http://a.test/"+path, nil); got.text == "ran" {
				t.Errorf("%s ran a picture as PHP", path)
			}
		}
		for _, name := range []string{"a.phtml", "a.phar", "a.PHAR", "a.php7", "a.phps", "a.pht", "a.php.bak", "a.php~", "server-status/a.phtml"} {
			writeSite(t, s, "a.test", "public/"+name, source)
			v.expect("http://a.test/"+name, 403, "")
		}

		body := strings.Repeat("x", 1_500_000)
		v.check(v.send(http.MethodPost, "http://a.test/file.php", strings.NewReader(body)), 200, "body=1500000 ")
		var form bytes.Buffer
		parts := multipart.NewWriter(&form)
		file, err := parts.CreateFormFile("file", "film.mp4")
		must(t, err)
		_, err = file.Write(make([]byte, 20<<20))
		must(t, err)
		must(t, parts.Close())
		v.check(v.send(http.MethodPost, "http://a.test/file.php", &form, "Content-Type", parts.FormDataContentType()), 200, "upload=20971520 ")
	})
}

func TestSitesThatShareAWorkerKeepTheirOwnLimits(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		a, v := withPHP(t, s), newVisitor(t, s, nil)
		for _, domain := range []string{"usual.test", "large.test", "small.test", "kept.test"} {
			writeSite(t, s, domain, "public/index.php", reportScript)
		}
		a.Must(t, create, args{"domain": "usual.test", "php_fpm": true})
		a.Must(t, create, args{"domain": "large.test", "php_fpm": true, "max_body": "1g", "timeout_sec": 900})
		a.Must(t, create, args{"domain": "small.test", "php_fpm": true, "max_body": 2048, "timeout_sec": 1})
		s.Sites.KeepPHPLimits = true
		s.Agent(ssl.Config{}).Must(t, create, args{"domain": "kept.test", "php_fpm": true})

		v.expect("http://kept.test/", 200, "limits=2M/8M/30;")
		for range 2 {
			v.expect("http://large.test/", 200, "limits=1073741824/1073741824/900;")
			v.expect("http://usual.test/", 200, "limits=134217728/134217728/300;")
		}
		v.check(v.send(http.MethodPost, "http://small.test/", bytes.NewReader(make([]byte, 2048))), 200, "body=2048 ")
		v.check(v.send(http.MethodPost, "http://small.test/", bytes.NewReader(make([]byte, 2049))), 413, "")
		// A site that sends no limits inherits the last ones, which are never below PHP's defaults.
		v.expect("http://kept.test/", 200, "limits=2097152/8388608/30;")
		v.expect("http://small.test/?sleep", 504, "")
	})
}

func TestABodyThatDeclaresNoLengthCannotPassMaxBody(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		a, v := withPHP(t, s), newVisitor(t, s, nil)
		writeSite(t, s, "a.test", "public/index.php", reportScript)
		site := args{"domain": "a.test", "php_fpm": true, "max_body": 20_000}
		include := dataOf(t, a.Must(t, create, site)).IncludeFile
		send := func(method, path string, size int) answer {
			return v.send(method, "http://a.test"+path, io.MultiReader(bytes.NewReader(make([]byte, size))))
		}
		if s.Name == service.Nginx {
			v.check(send(http.MethodPost, "/route", 20_000), 200, "body=20000 ")
			v.check(send(http.MethodPost, "/route", 20_001), 413, "")
			return
		}
		for _, path := range []string{"/", "/route", "/index.php/x"} {
			v.check(send(http.MethodPost, path, 20_001), 411, "")
			v.check(send(http.MethodPut, path, 1), 411, "")
			v.check(send(http.MethodGet, path, 20_001), 200, "method=GET query= body=0 ")
		}
		webserver.WriteFile(t, include, "RewriteRule ^ - [E=proxy-sendcl:1]\n")
		a.Must(t, create, site)
		v.check(send(http.MethodPost, "/route", 20_000), 200, "body=20000 ")
	})
}

func TestADeniedScriptDoesNotRunAsAFoldersIndex(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		a, v := withPHP(t, s), newVisitor(t, s, nil)
		writeSite(t, s, "a.test", "public/index.php", reportScript, "public/uploads/1/index.php", `<?php echo "ran";`)
		a.Must(t, create, args{"domain": "a.test", "php_fpm": true, "deny": []string{"/uploads/*.php"}})
		for _, method := range []string{http.MethodGet, http.MethodPut} {
			if v.send(method, "http://a.test/uploads/1/", nil).text == "ran" {
				t.Errorf("%s ran the script", method)
			}
		}
		a.Must(t, create, args{"domain": "a.test", "php_fpm": true})
		v.expect("http://a.test/uploads/1/", 200, "ran")
	})
}

func TestAPoolsSocketMayBeWrittenAsInNginx(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		withPHP(t, s)
		s.Sites.PHPPools["default"] = "unix:" + s.Sites.PHPPools["default"]
		a := s.Agent(ssl.Config{})
		writeSite(t, s, "a.test", "public/index.php", reportScript)
		for _, pool := range []any{true, s.Sites.PHPPools["default"]} {
			a.Must(t, create, args{"domain": "a.test", "php_fpm": pool})
			newVisitor(t, s, nil).expect("http://a.test/", 200, "script=")
		}
	})
}

func TestTrueNeverPicksAPoolThatMayBeACustomers(t *testing.T) {
	t.Parallel()
	s := webserver.Start(t, service.Nginx)
	with := args{"domain": "a.test", "php_fpm": true, "dry_run": true}
	s.Sites.PHPPools = map[string]string{"alice": "/run/alice.sock"}
	s.Agent(ssl.Config{}).Refused(t, fault.InvalidArgs, "no default pool", create, with)
	for _, name := range []string{"www", "php8.1-fpm", "php8.2-fpm", "default"} {
		s.Sites.PHPPools[name] = "/run/" + name + ".sock"
		if data := s.Agent(ssl.Config{}).Must(t, create, with).Data; !bytes.Contains(data, []byte("unix:/run/"+name+".sock")) {
			t.Errorf("%s was not picked from %v", name, s.Sites.PHPPools)
		}
	}
}

func TestALinkIsServedOnlyIfItStaysInTheSite(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		a, v := withPHP(t, s), newVisitor(t, s, nil)
		deep := strings.Repeat("d/", 25) + "deep.txt"
		folder := writeSite(t, s, "a.test", "shared/storage/photo.txt", "photo", "releases/1/public/"+deep, "deep",
			"releases/1/public/index.php", `<?php echo "one";`, "releases/2/public/index.php", `<?php echo "two";`, "releases/1/public/dir/a.txt", "")
		neighbour := writeSite(t, s, "a.test.org", "public/secret.txt", "secret", "public/index.html", "secret", "public/run.php", `<?php echo "secret";`)
		a.Must(t, create, args{"domain": "a.test.org"})
		link := func(target, name string) { must(t, os.Symlink(target, filepath.Join(folder, name))) }
		link(filepath.Join(folder, "releases/1"), "current")
		link("../../shared/storage", "releases/1/storage")
		link(filepath.Join(folder, "releases/1/storage"), "current/public/storage")
		link(filepath.Join(neighbour, "public"), "current/public/next")
		link(filepath.Join(neighbour, "public/secret.txt"), "current/public/file.txt")
		link(filepath.Join(neighbour, "public/secret.txt"), "current/public/dir/index.html")
		link(filepath.Join(neighbour, "public/run.php"), "current/public/run.php")
		link(s.Sites.SitesDir, "current/public/all")
		link("/", "current/public/top")
		link(filepath.Join(neighbour, "public"), "away")
		link("nowhere", "dangling")
		a.Refused(t, fault.InvalidArgs, "outside the site's folder", create, args{"domain": "a.test", "root": "away"})
		a.Refused(t, fault.InvalidArgs, "neither a folder nor a link to one", create, args{"domain": "a.test", "root": "dangling/public"})
		a.Must(t, create, args{"domain": "a.test", "root": "current/new"})
		v.expect("http://a.test/", 200, "a.test is ready")
		a.Must(t, create, args{"domain": "a.test", "root": "current/public", "php_fpm": true})

		v.expect("http://a.test/", 200, "one")
		v.expect("http://a.test/storage/photo.txt", 200, "photo")
		v.expect("http://a.test/"+deep, 200, "deep")
		for _, path := range []string{
			"next/secret.txt", "next/", "next/run.php", "next/run.php/info", "file.txt", "dir/", "run.php", "run.php/info",
			"all/a.test.org/public/secret.txt", "top" + neighbour + "/public/secret.txt",
		} {
			if got := v.send(http.MethodGet, "http://a.test/"+path, nil); strings.Contains(got.text, "secret") {
				t.Errorf("%s left the site: status %d, body %.100q", path, got.StatusCode, got.text)
			}
		}
		must(t, os.Remove(filepath.Join(folder, "current")))
		link("releases/2", "current")
		if s.Name == service.Nginx { // Apache gives PHP the path of the link, which PHP caches.
			v.expect("http://a.test/", 200, "two")
		}
		if os.Geteuid() == 0 {
			must(t, os.Lchown(filepath.Join(folder, "current"), 65534, 65534))
			s.Denies(t, "http://a.test/")
			a.Refused(t, fault.InvalidArgs, "chown -h", create, args{"domain": "a.test", "root": "current/public"})
		}
	})
}

func TestARootMayBeALinkToAPackagedApplicationWhereTheOperatorAllowsIt(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		webserver.WriteFile(t, filepath.Join(s.Dir, "share", "app", "index.html"), "packaged")
		folder := writeSite(t, s, "a.test", "notes.txt", "")
		must(t, os.Symlink(filepath.Join(s.Dir, "share", "app"), filepath.Join(folder, "public")))
		a.Refused(t, fault.InvalidArgs, "outside the site's folder", create, args{"domain": "a.test"})
		s.Sites.FollowOwnedLinks = true
		a = s.Agent(ssl.Config{})
		a.Refused(t, fault.InvalidArgs, "creates nothing outside", create, args{"domain": "a.test", "root": "public/new"})
		a.Must(t, create, args{"domain": "a.test"})
		s.Serves(t, "http://a.test/", "packaged")
		a.Must(t, remove, args{"domain": "a.test", "purge": true})
		if s.Files(t)["share/app/index.html"] != "packaged" {
			t.Error("a purge followed the link")
		}
	})
}
