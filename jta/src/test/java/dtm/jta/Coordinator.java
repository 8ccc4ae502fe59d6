package dtm.jta;

import com.arjuna.ats.arjuna.common.arjPropertyManager;
import com.arjuna.ats.arjuna.common.recoveryPropertyManager;
import com.arjuna.ats.arjuna.recovery.RecoveryManager;
import com.arjuna.ats.internal.jta.recovery.arjunacore.XARecoveryModule;
import com.arjuna.ats.jta.common.jtaPropertyManager;
import com.arjuna.ats.jta.recovery.XAResourceRecoveryHelper;
import jakarta.transaction.RollbackException;
import jakarta.transaction.TransactionManager;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.sql.Connection;
import java.util.List;
import javax.sql.XAConnection;
import javax.transaction.xa.XAResource;
import org.postgresql.xa.PGXADataSource;

/** A JVM in which Narayana runs one scenario, or its recovery. Its log is in the current folder. */
final class Coordinator {
    private Coordinator() {}

    /** Takes the scenario, PostgreSQL's JDBC URL, the service's URL and the service's process id. */
    public static void main(String[] arguments) throws Exception {
        arjPropertyManager.getCoreEnvironmentBean().setNodeIdentifier("test");
        arjPropertyManager.getCoordinatorEnvironmentBean().setTransactionStatusManagerEnable(false);
        PGXADataSource source = new PGXADataSource();
        source.setUrl(arguments[1]);
        XAConnection postgres = source.getXAConnection();
        URI url = URI.create(arguments[2]);
        DtmXAResource rust = new DtmXAResource(url, NarayanaTest.SECRET);
        if (arguments[0].equals("recover")) {
            recover(postgres.getXAResource(), rust);
        } else {
            run(arguments[0], postgres, rust, url, ProcessHandle.of(Long.parseLong(arguments[3])).orElseThrow());
        }
        System.exit(0);
    }

    private static void run(String scenario, XAConnection postgres, DtmXAResource rust, URI url, ProcessHandle service)
            throws Exception {
        HttpClient client = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).build();
        TransactionManager manager = com.arjuna.ats.jta.TransactionManager.transactionManager();
        manager.setTransactionTimeout(scenario.equals("timeout") ? 5 : 60);
        manager.begin();
        // Enlisted first, so that it is prepared first and committed first.
        if (!scenario.equals("one-phase")) {
            Connection connection = postgres.getConnection();
            manager.getTransaction().enlistResource(new Watched(postgres.getXAResource(), step -> {
                if (step.equals("did phase two") && scenario.equals("kill-jvm")) {
                    Runtime.getRuntime().halt(9);
                } else if (step.equals("did phase two") && scenario.equals("kill-service")) {
                    service.destroyForcibly();
                    service.onExit().join();
                }
            }));
            connection.createStatement().execute("insert into transfers values (gen_random_uuid(), 5)");
        }
        manager.getTransaction().enlistResource(new Watched(rust, step -> {
            System.out.println("the service " + step);
            if (scenario.equals("kill-jvm-undecided")) {
                Runtime.getRuntime().halt(9);
            }
        }));
        HttpRequest.Builder request = scenario.equals("read-only")
                ? HttpRequest.newBuilder(url.resolve("/unfinished/none"))
                : HttpRequest.newBuilder(url.resolve("/post/0/5")).POST(HttpRequest.BodyPublishers.noBody());
        request.header(DtmXAResource.TOKEN_HEADER, rust.token());
        System.out.println("status " + client.send(request.build(), HttpResponse.BodyHandlers.discarding()).statusCode());
        switch (scenario) {
            case "veto" -> rust.token();
            case "timeout" -> Thread.sleep(6_500);
            case "rollback" -> manager.setRollbackOnly();
            default -> { }
        }
        try {
            manager.commit();
            System.out.println("outcome commit");
        } catch (RollbackException expected) {
            System.out.println("outcome rollback");
        }
    }

    private static void recover(XAResource postgres, DtmXAResource rust) {
        recoveryPropertyManager.getRecoveryEnvironmentBean().setRecoveryBackoffPeriod(1);
        jtaPropertyManager.getJTAEnvironmentBean().setOrphanSafetyInterval(0);
        jtaPropertyManager.getJTAEnvironmentBean().setXaRecoveryNodes(List.of("test"));
        RecoveryManager manager = RecoveryManager.manager(RecoveryManager.DIRECT_MANAGEMENT);
        XARecoveryModule.getRegisteredXARecoveryModule().addXAResourceRecoveryHelper(new XAResourceRecoveryHelper() {
            @Override
            public boolean initialise(String unused) {
                return true;
            }

            @Override
            public XAResource[] getXAResources() {
                return new XAResource[] {postgres, rust};
            }
        });
        manager.scan();
        manager.scan();
    }
}
