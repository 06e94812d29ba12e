package obig

import (
	"testing"

	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service/servicetest"
)

func TestEveryTableCommandChecksTheRole(t *testing.T) {
	t.Parallel()
	writes := map[string]bool{}
	for _, name := range words(`SPUT CDEL KDEL KDELRANGE LOCK NOTIFY LOAD Put_columns Delete_columns Delete_key
		Delete_keys Lock Notify Load Compact_keyspace Compact_table`) {
		writes[string(name)] = true
	}
	roles, _ := wiretest.Roles(t, rolesFile("Full_access"))
	addr := serve(t, servicetest.Start(t), wire.Limits{}, roles)
	for _, role := range []string{"admin", "viewer", "mirror"} {
		// The role is judged before the arguments, so none are needed.
		denied := func(cmd Command) bool { return role == "mirror" || role == "viewer" && writes[cmd.Name] }
		text := dialTextAs(t, addr, role, "secret")
		for _, cmd := range TextCommands() {
			if got := text.call("%s", cmd.Name); (got.String() == "-403") != denied(cmd) {
				t.Errorf("%s as %s: got %s", cmd.Name, role, got)
			}
		}
		binary := binaryClient{dial(t, addr).handshake(role, "secret", "BIN")}
		for _, cmd := range BinaryRequests() {
			if status, _ := binary.do(cmd.Name); (status == statusDenied) != denied(cmd) {
				t.Errorf("%s as %s: status %d", cmd.Name, role, status)
			}
		}
	}
}

func TestReaderOpensKeyspacesButCreatesNone(t *testing.T) {
	t.Parallel()
	roles, _ := wiretest.Roles(t, rolesFile("Full_access"))
	addr := serve(t, servicetest.Start(t), wire.Limits{}, roles)
	admin, viewer := dialTextAs(t, addr, "admin", "secret"), dialTextAs(t, addr, "viewer", "secret")
	viewer.want("KSREGISTER ks", "-403")
	viewer.want("KSLIST", "[]")
	admin.want("SPUT "+admin.handle("KSREGISTER ks")+" t 1 k 1 c v 1", "+OK")
	tx := viewer.handle("BEGIN " + viewer.handle("KSREGISTER ks") + " RR")
	viewer.want("KEXIST "+tx+" t k", "[1]")
	viewer.want("KDEL "+tx+" t k", "-403")
	viewer.want("SET /f 0 v", "-403")
	viewer.want("COMMIT "+tx, "+OK")
}

func TestWithdrawnRightsStopWhatWasBegun(t *testing.T) {
	t.Parallel()
	roles, rewrite := wiretest.Roles(t, rolesFile("Full_access"))
	reload := func(perms string) { rewrite(rolesFile(perms)) }
	c := dialTextAs(t, serve(t, servicetest.Start(t), wire.Limits{}, roles), "admin", "secret")
	h := c.handle("KSREGISTER ks")
	tx := c.handle("BEGIN " + h)
	c.want("SPUT "+tx+" t 1 k 1 c v 1", "+OK")
	reload("Read_only")
	c.want("COMMIT "+tx, "-403")
	c.want("TLIST "+h, "[]")
}
