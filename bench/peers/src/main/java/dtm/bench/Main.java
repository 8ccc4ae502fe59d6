package dtm.bench;

import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.PreparedStatement;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.concurrent.atomic.AtomicLongArray;
import javax.sql.DataSource;
import javax.transaction.xa.XAResource;

/** Runs one peer on one kind of work, in the current folder, and prints its figures as JSON. */
final class Main {
    /** Latencies are counted in buckets that are each 2% wider than the last. */
    private static final double GROWTH = Math.log(1.02);
    private static final int BUCKETS = 1_300;

    private Main() {}

    /** Takes the work, the clients, the system, the seconds to warm up and to measure, and two JDBC URLs. */
    public static void main(String[] arguments) throws Exception {
        int clients = Integer.parseInt(arguments[1]);
        Peer peer = switch (arguments[2]) {
            case "narayana" -> new Narayana(clients);
            case "atomikos" -> new Atomikos();
            default -> new Bitronix();
        };
        List<DataSource> pools = new ArrayList<>();
        if (arguments[0].equals("postgres")) {
            pools.addAll(List.of(peer.pool("a", arguments[5], clients), peer.pool("b", arguments[6], clients)));
        }
        List<AtomicLongArray> counts = new ArrayList<>();
        for (int client = 0; client < clients; client++) {
            List<XAResource> idle = pools.isEmpty() ? List.of(peer.noop("a"), peer.noop("b")) : List.of();
            AtomicLongArray latencies = new AtomicLongArray(BUCKETS);
            int row = client;
            counts.add(latencies);
            new Thread(() -> work(peer, idle, pools, row, latencies)).start();
        }
        Thread.sleep((long) (1e3 * Double.parseDouble(arguments[3])));
        long[] before = sum(counts);
        long cpu = cpuNanos();
        long start = System.nanoTime();
        Thread.sleep((long) (1e3 * Double.parseDouble(arguments[4])));
        long[] during = sum(counts);
        double seconds = (System.nanoTime() - start) / 1e9;
        long all = 0;
        long done = 0;
        for (int bucket = 0; bucket < BUCKETS; bucket++) {
            all += during[bucket];
            during[bucket] -= before[bucket];
            done += during[bucket];
        }
        String peak = Files.readString(Path.of("/proc/self/status")).split("VmHWM:")[1].trim().split(" ")[0];
        System.out.printf(Locale.ROOT,
                "{\"per_second\":%f,\"p50_us\":%f,\"p99_us\":%f,\"cpu_us\":%f,\"peak_kib\":%s,\"total\":%d}%n",
                done / seconds, micros(during, done * 0.5), micros(during, done * 0.99),
                (cpuNanos() - cpu) / 1e3 / done, peak, all);
        Runtime.getRuntime().halt(0);
    }

    private static void work(Peer peer, List<XAResource> idle, List<DataSource> pools, int row, AtomicLongArray latencies) {
        try {
            while (true) {
                long start = System.nanoTime();
                peer.begin();
                for (XAResource resource : idle) {
                    peer.enlist(resource);
                }
                for (DataSource pool : pools) {
                    try (Connection connection = pool.getConnection();
                            PreparedStatement update = connection.prepareStatement("update bench set n = n + 1 where id = ?")) {
                        update.setInt(1, row);
                        update.executeUpdate();
                    }
                }
                peer.commit();
                latencies.incrementAndGet(Math.min(BUCKETS - 1, (int) (Math.log(System.nanoTime() - start) / GROWTH)));
            }
        } catch (Exception failure) {
            failure.printStackTrace();
            Runtime.getRuntime().halt(1);
        }
    }

    private static long[] sum(List<AtomicLongArray> counts) {
        long[] sum = new long[BUCKETS];
        for (AtomicLongArray latencies : counts) {
            for (int bucket = 0; bucket < BUCKETS; bucket++) {
                sum[bucket] += latencies.get(bucket);
            }
        }
        return sum;
    }

    private static double micros(long[] counts, double rank) {
        int bucket = 0;
        for (long seen = counts[0]; seen < rank; seen += counts[bucket]) {
            bucket++;
        }
        return Math.exp(GROWTH * (bucket + 0.5)) / 1e3;
    }

    private static long cpuNanos() {
        return ProcessHandle.current().info().totalCpuDuration().orElseThrow().toNanos();
    }
}
