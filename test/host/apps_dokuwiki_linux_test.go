package host

import (
	"net/http"
	"testing"
)

func testDokuWiki(t *testing.T, a appServer) {
	const domain = "wiki.test"
	a.createSite(domain, appArgs{
		"php_fpm": true, "https_redirect": true, "deny": []string{"/data", "/conf", "/bin", "/inc", "/vendor"},
	})
	// Debian keeps the settings and the pages elsewhere. This puts them in the root, as DokuWiki's own archive has them.
	a.Run(`cd /var/www/sites/wiki.test/public
		cp -rL /usr/share/dokuwiki/. /var/lib/dokuwiki/data .
		cp -rL /etc/dokuwiki conf
		rm inc/preload.php conf/local.php conf/acl.auth.php conf/users.auth.php
		sed -i 's|/var/lib/dokuwiki/data|./data|' conf/dokuwiki.php
		chown -R www-data: .`)
	// With these settings, a page's name is in PATH_INFO.
	a.WriteFile("/var/www/sites/wiki.test/public/conf/local.protected.php", "<?php $conf['userewrite'] = 2; $conf['useslash'] = 1;")
	admin := a.browse(domain)
	admin.open("/install.php").submit(formFields{
		"d[title]": "A wiki", "d[superuser]": "admin", "d[fullname]": "Ada", "d[email]": "admin@wiki.test",
		"d[password]": appPassword, "d[confirm]": appPassword, "d[policy]": "1", "d[pop]": "", "submit": "",
	}).shows("The configuration was finished successfully")
	admin.open("/doku.php/start?do=login").submit(formFields{"u": "admin", "p": appPassword}).shows("Log Out")

	const notes = "https://wiki.test/doku.php/team/notes"
	admin.open(notes + "?do=edit").
		submit(formFields{"wikitext": "====== Notes ======\nBring **coffee**. {{:wiki:dokuwiki-128.png?32}}", "do[save]": "1"}).
		shows("Bring <strong>coffee</strong>")

	t.Run("a page and its picture are found by PATH_INFO", func(t *testing.T) {
		visitor := a.in(t).browse(domain)
		visitor.open("http://wiki.test/doku.php/team/notes", "<strong>coffee</strong>", "/lib/exe/fetch.php/wiki/dokuwiki-128.png").at(notes)
		visitor.open("/", "A wiki").at("https://wiki.test/doku.php/start")
		visitor.open("/doku.php/team/caf%C3%A9%20%D0%BC%D0%B5%D0%BD%D1%8E", "team:cafe_меню")
		// The name of this page ends as that of a script does.
		visitor.open("/doku.php/team/index.php", "team:index.php")
	})

	t.Run("the data and the settings are not served", func(t *testing.T) {
		a := a.in(t)
		a.Run(`cd /var/www/sites/wiki.test/public
			grep coffee data/pages/team/notes.txt
			grep admin conf/users.auth.php`)
		visitor := a.browse(domain)
		visitor.refused("/data/pages/team/notes.txt", "/data/", "/data", "/%64ata/pages/team/notes.txt",
			"https://wiki.test//data/pages/team/notes.txt", "/conf/users.auth.php", "/conf/users.auth.php/x", "/conf/mime.conf",
			"/inc/init.php", "/bin/indexer.php", "/.htaccess.dist")
		// A page may have the name of a denied folder.
		visitor.get("/doku.php/data/conf").has(http.StatusOK, "data:conf")
	})
}
