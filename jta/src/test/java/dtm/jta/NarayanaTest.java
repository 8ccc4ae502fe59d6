package dtm.jta;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.URI;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.TimeUnit;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** Narayana over PostgreSQL through JDBC, and a Rust service that writes to MariaDB. */
class NarayanaTest {
    static final String SECRET = "a-token-for-the-tests";

    @TempDir
    Path folder;

    private String postgres;
    private String mariadb;
    private String store;
    private URI url;
    private Process service;

    @BeforeEach
    void start() throws Exception {
        String name = "d" + System.nanoTime();
        URI first = URI.create(variable("DTM_TEST_POSTGRES"));
        URI second = URI.create(variable("DTM_TEST_MARIADB"));
        rows(jdbc("postgresql", first), "create database " + name);
        rows(jdbc("mariadb", second), "create database " + name);
        postgres = jdbc("postgresql", first.resolve(name));
        mariadb = jdbc("mariadb", second.resolve(name));
        store = second.resolve(name).toString();
        run(variable("DTM_TEST_BANK"), "init", "--from=" + first.resolve(name), "--to=" + store, "--accounts=1");
        try (ServerSocket free = new ServerSocket(0, 1, InetAddress.getLoopbackAddress())) {
            url = URI.create("http://127.0.0.1:" + free.getLocalPort());
        }
        serve();
    }

    @AfterEach
    void stop() throws Exception {
        service.destroyForcibly().waitFor();
    }

    @Test
    void commit() throws Exception {
        coordinate("commit", "the service voted 0", "the service did phase two", "outcome commit");
        expect(1, 1);
    }

    @Test
    void rollback() throws Exception {
        coordinate("rollback", "status 200", "outcome rollback");
        expect(0, 0);
    }

    @Test
    void veto() throws Exception {
        coordinate("veto", "status 200", "the service voted " + XAException.XA_RBPROTO, "outcome rollback");
        expect(0, 0);
    }

    @Test
    void readOnlyVote() throws Exception {
        coordinate("read-only", "status 200", "the service voted " + XAResource.XA_RDONLY, "outcome commit");
        expect(1, 0);
    }

    @Test
    void onePhaseCommit() throws Exception {
        coordinate("one-phase", "the service did one phase", "outcome commit");
        expect(0, 1);
    }

    @Test
    void timeout() throws Exception {
        coordinate("timeout", "status 200", "outcome rollback");
        expect(0, 0);
    }

    @Test
    void jvmKilledBetweenTheCommits() throws Exception {
        coordinate("kill-jvm", "the service voted 0");
        recoverFrom(1);
    }

    @Test
    void jvmKilledBeforeItsDecision() throws Exception {
        coordinate("kill-jvm-undecided", "the service voted 0");
        recoverFrom(0);
    }

    @Test
    void serviceKilledBetweenThePhases() throws Exception {
        coordinate("kill-service", "the service voted 0", "outcome commit");
        serve();
        recoverFrom(1);
    }

    @Test
    void aWrongSecretIsAFailureToTryAgainAndIsNotShown() {
        DtmXAResource resource = new DtmXAResource(url, "another-token-altogether");
        XAException failure = assertThrows(XAException.class, () -> resource.recover(XAResource.TMSTARTRSCAN));
        assertEquals(XAException.XAER_RMFAIL, failure.errorCode);
        assertEquals(-1, (failure.getMessage() + resource).indexOf("altogether"));
    }

    /** The service has its half prepared, and Narayana's recovery gives it this many rows. */
    private void recoverFrom(int committed) throws Exception {
        assertEquals(List.of(committed, 0, 1), List.of(transfers(postgres), transfers(mariadb), inDoubt()));
        coordinate("recover");
        expect(committed, committed);
    }

    private void expect(int inPostgres, int inMariadb) throws Exception {
        assertEquals(List.of(inPostgres, inMariadb, 0), List.of(transfers(postgres), transfers(mariadb), inDoubt()));
        assertEquals(0, rows(postgres, "select gid from pg_prepared_xacts where database = current_database()"));
        assertEquals(1, rows(mariadb, "select id from accounts for update wait 30"));
    }

    private int inDoubt() throws XAException {
        return new DtmXAResource(url, SECRET).recover(XAResource.TMSTARTRSCAN).length;
    }

    private void coordinate(String scenario, String... lines) throws Exception {
        String java = Path.of(System.getProperty("java.home"), "bin", "java").toString();
        String printed = run(java, "-XX:TieredStopAtLevel=1", "-cp", System.getProperty("java.class.path"),
                Coordinator.class.getName(), scenario, postgres, url.toString(), Long.toString(service.pid()));
        assertTrue(printed.lines().toList().containsAll(List.of(lines)), printed);
    }

    private void serve() throws Exception {
        ProcessBuilder builder = new ProcessBuilder(variable("DTM_TEST_BANK"), "serve", "--log=" + folder.resolve("log"),
                "--store=" + store, "--listen=" + url.getAuthority(), "--link=127.0.0.1:0");
        builder.environment().put("DTM_XA_TOKEN", SECRET);
        builder.environment().put("DTM_SECRET", "a secret for the link alone");
        service = builder.redirectError(folder.resolve("errors").toFile()).start();
        assertEquals("serving on " + url, service.inputReader().readLine());
    }

    private String run(String... command) throws Exception {
        Path printed = folder.resolve("printed");
        ProcessBuilder builder = new ProcessBuilder(command).directory(folder.toFile()).redirectErrorStream(true);
        Process process = builder.redirectOutput(printed.toFile()).start();
        boolean ended = process.waitFor(120, TimeUnit.SECONDS);
        process.destroyForcibly();
        assertTrue(ended, Files.readString(printed));
        return Files.readString(printed);
    }

    private static int transfers(String database) throws Exception {
        return rows(database, "select id from transfers");
    }

    private static int rows(String database, String sql) throws Exception {
        try (Connection connection = DriverManager.getConnection(database); var statement = connection.createStatement()) {
            int count = 0;
            for (ResultSet rows = statement.execute(sql) ? statement.getResultSet() : null; rows != null && rows.next(); ) {
                count++;
            }
            return count;
        }
    }

    private static String jdbc(String driver, URI url) {
        return "jdbc:" + driver + "://" + url.getHost() + ":" + url.getPort() + url.getPath()
                + "?user=" + url.getUserInfo().replace(":", "&password=");
    }

    private static String variable(String name) {
        return Objects.requireNonNull(System.getenv(name), name + " is not set; use scripts/test jta");
    }
}
