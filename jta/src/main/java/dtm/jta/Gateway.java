package dtm.jta;

import java.io.IOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.time.Duration;
import java.util.HexFormat;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** The HTTP calls. The replies are flat enough to read with patterns, which spares a JSON library. */
final class Gateway {
    private static final HttpClient CLIENT =
            HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).connectTimeout(Duration.ofSeconds(10)).build();
    private static final Duration PATIENCE = Duration.ofSeconds(120);
    private static final HexFormat HEX = HexFormat.of();

    // No text in a message can pass for a field, since its quotes are escaped.
    private static final Pattern CODE = Pattern.compile("\"code\":(-?\\d{1,3})\\b");
    private static final Pattern MESSAGE = Pattern.compile("\"message\":\"((?:[^\"\\\\]++|\\\\.)*+)\"");
    private static final Pattern TOKEN = Pattern.compile("\"token\":\"([\\w.-]+)\"");
    private static final Pattern XID =
            Pattern.compile("\"format_id\":(-?\\d+),\"gtrid\":\"(\\p{XDigit}*)\",\"bqual\":\"(\\p{XDigit}*)\"");

    private final String base;
    private final String authorization;

    Gateway(URI service, String secret) {
        boolean web = "http".equals(service.getScheme()) || "https".equals(service.getScheme());
        if (!web || service.getRawUserInfo() != null || service.getRawQuery() != null) {
            throw new IllegalArgumentException("give the service's http or https URL, with no password or query");
        }
        if (!secret.matches("\\p{Graph}{16,}")) {
            throw new IllegalArgumentException("the secret has at least 16 printable characters, with no spaces");
        }
        base = service.toString().replaceAll("/+$", "");
        authorization = "Bearer " + secret;
    }

    String base() {
        return base;
    }

    /** Without XA's own answer the code is XAER_RMFAIL, after which a coordinator tries again. */
    Reply call(String verb, Xid xid, String moreFields) throws XAException {
        String fields = xid == null ? "" : "\"xid\":{\"format_id\":" + xid.getFormatId()
                + ",\"gtrid\":\"" + HEX.formatHex(xid.getGlobalTransactionId())
                + "\",\"bqual\":\"" + HEX.formatHex(xid.getBranchQualifier()) + "\"}";
        HttpRequest request = HttpRequest.newBuilder(URI.create(base + "/dtm/xa/v1/" + verb))
                .header("authorization", authorization)
                .header("content-type", "application/json")
                .timeout(PATIENCE)
                .POST(HttpRequest.BodyPublishers.ofString("{" + fields + moreFields + "}"))
                .build();
        HttpResponse<String> response;
        try {
            response = CLIENT.send(request, HttpResponse.BodyHandlers.ofString());
        } catch (IOException | InterruptedException cause) {
            if (cause instanceof InterruptedException) {
                Thread.currentThread().interrupt();
            }
            throw (XAException) failure(XAException.XAER_RMFAIL, base + " did not answer " + verb).initCause(cause);
        }
        Matcher code = CODE.matcher(response.body());
        if (response.statusCode() != 200 || !code.find()) {
            throw failure(XAException.XAER_RMFAIL,
                    base + " answered " + response.statusCode() + "; check the URL and the secret");
        }
        Reply reply = new Reply(Integer.parseInt(code.group(1)), response.body());
        if (reply.code() != XAResource.XA_OK && reply.code() != XAResource.XA_RDONLY) {
            Matcher message = MESSAGE.matcher(response.body());
            throw failure(reply.code(), verb + ": " + (message.find() ? message.group(1) : "it failed"));
        }
        return reply;
    }

    static XAException failure(int code, String message) {
        XAException failure = new XAException(message);
        failure.errorCode = code;
        return failure;
    }

    record Reply(int code, String body) {
        String token() throws XAException {
            Matcher token = TOKEN.matcher(body);
            if (!token.find()) {
                throw failure(XAException.XAER_RMFAIL, "the reply has no token; check the URL");
            }
            return token.group(1);
        }

        Xid[] xids() {
            return XID.matcher(body).results()
                    .map(found -> new Listed(Integer.parseInt(found.group(1)), found.group(2), found.group(3)))
                    .toArray(Xid[]::new);
        }
    }

    private record Listed(int getFormatId, String gtrid, String bqual) implements Xid {
        @Override
        public byte[] getGlobalTransactionId() {
            return HEX.parseHex(gtrid);
        }

        @Override
        public byte[] getBranchQualifier() {
            return HEX.parseHex(bqual);
        }
    }
}
