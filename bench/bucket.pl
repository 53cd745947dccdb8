#!/usr/bin/env perl

# What signing a request to a bucket adds to the worker's CPU time, beside the same signing in njs.
#
# Every case checks the same link, and sends headers of the same length to the same origin.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use Digest::SHA qw(hmac_sha256 sha256_hex);
use List::Util qw(reduce shuffle);
use POSIX qw(strftime);

use Cases qw(median);
use Pipeline;
use SignedUrls::Bucket;
use SignedUrls::Nginx;

my ($GENERATIONS, $ROUNDS_EACH, $REQUESTS) = (10, 4, 1000);
my ($WORKER_CORE, $CLIENT_CORE) = (0, 1);
my ($HOST, $SECRET, $EMPTY) = ('media.store.test', 'made-up-secret-key', sha256_hex(''));
my $NAMES = 'host;x-amz-content-sha256;x-amz-date';
my $DAY   = strftime '%Y%m%d', gmtime;

# The directives of the snippet, with other sources for the date and the signature.
sub proxy_with {
    my ($date, $authorization) = @_;
    return <<"END";
proxy_http_version 1.1;
proxy_set_header Connection "";
proxy_set_header Cookie "";
proxy_set_header Host $HOST;
proxy_set_header X-Amz-Content-Sha256 $EMPTY;
proxy_set_header X-Amz-Date $date;
proxy_set_header Authorization "$authorization";
proxy_cache_key $HOST\$uri;
proxy_pass http://bucket\$uri;
END
}

# $day_key is an expression for the signing key.
sub in_njs {
    my ($name, $day_key) = @_;
    return {
        name     => $name,
        main     => 'load_module /usr/lib/nginx/modules/ngx_http_js_module.so;',
        http     => 'js_import sign.js; js_set $date sign.date; js_set $authorization sign.authorization;',
        location => proxy_with('$date', '$authorization'),
        script   => <<"END",
import crypto from "crypto";
const hmac = (key, text) => crypto.createHmac("sha256", key).update(text).digest();
const date = () => new Date().toISOString().replace(/[-:]|\\.\\d+/g, "");
function authorization(r) {
    const time = r.variables.date, scope = [time.slice(0, 8), "us-east-1", "s3", "aws4_request"];
    const request = ["GET", r.uri, "", "host:$HOST", "x-amz-content-sha256:$EMPTY", "x-amz-date:" + time, "", "$NAMES", "$EMPTY"].join("\\n");
    const text = ["AWS4-HMAC-SHA256", time, scope.join("/"), crypto.createHash("sha256").update(request).digest("hex")].join("\\n");
    return "AWS4-HMAC-SHA256 Credential=AKIDEXAMPLE/" + scope.join("/") + ", SignedHeaders=$NAMES, Signature=" + hmac($day_key, text).toString("hex");
}
export default { date, authorization };
END
    };
}

my $fixed   = proxy_with("${DAY}T000000Z", "AWS4-HMAC-SHA256 Credential=AKIDEXAMPLE/$DAY/us-east-1/s3/aws4_request, SignedHeaders=$NAMES, Signature=$EMPTY");
my $ours    = 'signed_urls_bucket media; include snippets/signed-urls-bucket.conf; proxy_pass http://bucket$signed_urls_bucket_path;';
my $cache   = 'proxy_cache cache; proxy_cache_valid 1d;';
my $day_key = unpack 'H*', reduce { hmac_sha256($b, $a) } "AWS4$SECRET", $DAY, qw(us-east-1 s3 aws4_request);
my @groups  = (
    [
        { name => 'fixed headers', location => $fixed },
        { name => 'signed-urls',   location => $ours },
        in_njs('njs', qq{scope.reduce(hmac, "AWS4$SECRET")}),
        in_njs("njs, given the day's key", qq{Buffer.from("$day_key", "hex")}),
    ],
    [{ name => 'cache hit, fixed headers', location => "$fixed $cache" }, { name => 'cache hit, signed-urls', location => "$ours $cache" }],
);
my @cases = map {@$_} @groups;

# The origin refuses a request that has no signature, so that no case can gain by sending none.
my $origin = SignedUrls::Nginx->new(plain => 1, main => 'master_process off;', wrapper => ['taskset', '-c', $CLIENT_CORE])->start(<<'END');
keepalive_requests 1000000;
server {
    listen 127.0.0.1:%%PORT%%;
    if ($http_authorization !~ "Signature=[0-9a-f]{64}$") { return 403; }
    return 200 object;
}
END
for my $case (@cases) {
    my $t = SignedUrls::Nginx->new(plain => 1, main => ($case->{main} // '') . 'master_process off;', wrapper => ['taskset', '-c', $WORKER_CORE]);
    with_snippet($t)->write('sign.js' => $case->{script} // '', 'policy.yaml' => <<"END");
default: { $PROTECTION }
buckets: { media: { url: "https://$HOST", keys: [{ name: AKIDEXAMPLE, secret: $SECRET }] } }
END
    $case->{nginx} = $t->configure(<<"END");
@{[ $case->{http} // '' ]}
keepalive_requests 1000000;
proxy_cache_path cache keys_zone=cache:1m;
upstream bucket { server 127.0.0.1:@{[ $origin->port ]}; keepalive 2; keepalive_requests 1000000; }
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; location / { $case->{location} } }
END
}

succeed('taskset', '-pc', $CLIENT_CORE, $$);
# As in cpu-time.pl, the rounds are spread over many processes, and each has a new order.
for (1 .. $GENERATIONS) {
    for my $case (shuffle @cases) {
        $case->{client} = Pipeline->new($case->{name}, $case->{nginx}->start, link_to('/video/segment-00042.ts'), host => 'cdn.test', cookie => 'a=b');
    }
    for (1 .. $ROUNDS_EACH) {
        push @{ $_->{times} }, $_->{client}->microseconds($REQUESTS) for shuffle @cases;
    }
    for my $case (@cases) {
        delete $case->{client};
        $case->{nginx}->quit('TERM');
    }
}
$origin->quit('TERM');

print "| Request to the bucket | Microseconds a request | More than fixed headers in the same round | Middle half |\n| --- | ---: | ---: | ---: |\n";
for my $group (@groups) {
    for my $case (@$group) {
        my @added = sort { $a <=> $b } map { $case->{times}[$_] - $group->[0]{times}[$_] } 0 .. $#{ $case->{times} };
        $case->{added} = median(@added);
        printf "| %s | %.2f | %.2f | %.2f to %.2f |\n", $case->{name}, median(@{ $case->{times} }), $case->{added}, @added[@added / 4, $#added * 3 / 4];
    }
}
my (undef, $module, @peers) = @{ $groups[0] };
printf "\nsigned-urls adds %.0f%% of what \"%s\" adds.", 100 * $module->{added} / $_->{added}, $_->{name} for @peers;
print "\n";
