package host

import (
	"fmt"
	"strings"
	"testing"
)

func testPHPMyAdmin(t *testing.T, a appServer) {
	const domain = "db.test"
	a.createSite(domain, appArgs{"php_fpm": true, "https_redirect": true, "deny": []string{"/libraries", "/templates", "/sql"}})
	a.createDatabase("shop")
	// The image has no manual, so the link to it leads nowhere.
	a.Run(`cd /usr/share/phpmyadmin
		tar --create --dereference --exclude=./doc . | tar --extract --directory /var/www/sites/db.test/public`)
	user := a.browse(domain)
	user.open("http://db.test/").at("https://db.test/").
		submit(formFields{"pma_username": "shop", "pma_password": appPassword}).shows("shop@localhost")

	t.Run("a query runs", func(t *testing.T) {
		user.in(t).open("/index.php?route=/database/sql&db=shop").
			submit(formFields{"sql_query": "SELECT CONCAT('answer-', 6 * 7)"}).shows("answer-42")
	})

	t.Run("a dump above PHP's default limits is imported", func(t *testing.T) {
		const rows = 100
		var dump strings.Builder
		dump.WriteString("CREATE TABLE orders (id INT PRIMARY KEY, note MEDIUMTEXT);\n")
		for id := range rows {
			fmt.Fprintf(&dump, "INSERT INTO orders VALUES (%d, '%s');\n", id, strings.Repeat("x", 90_000))
		}
		user.in(t).open("/index.php?route=/database/import&db=shop").
			submit(formFields{"format": "sql"}, formFile{"import_file", "shop.sql", []byte(dump.String())}).
			shows("Import has been successfully finished")
		if got := a.in(t).sql("SELECT COUNT(*), SUM(LENGTH(note)) FROM shop.orders"); got != "100\t9000000" {
			t.Errorf("the rows and their bytes are %q", got)
		}
	})

	t.Run("its own code is not served", func(t *testing.T) {
		user.in(t).refused("/libraries/common.inc.php", "/templates/header.twig", "/sql/create_tables.sql")
	})
}
