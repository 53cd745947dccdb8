#!/usr/bin/env perl

# What never reaches a private bucket, and what never comes back from one. A stand-in records the requests.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Bucket;
use SignedUrls::Http2;
use SignedUrls::Nginx;

my ($SECRET, $TOKEN) = qw(made-up-secret-key made-up-session-token);
my $t = start_stand_in(with_snippet(SignedUrls::Nginx->new));
$t->write(
    credentials   => "[default]\naws_access_key_id = AKIDEXAMPLE\naws_secret_access_key = $SECRET\naws_session_token = $TOKEN\n",
    'other.yaml'  => "default: { $PROTECTION }",
    'policy.yaml' => <<"END",
default: { $PROTECTION }
exceptions: [{ path: /open/, algorithm: allow }]
buckets:
  media: { url: "https://store.test/media", credentialsFile: credentials }
  uploads: { url: "https://store.test/uploads", credentialsFile: credentials, methods: [GET, PUT] }
END
    proxy => 'include snippets/signed-urls-bucket.conf; proxy_pass http://bucket$signed_urls_bucket_path;',
    users => '',
    'html/ssi/page' => '[<!--# include virtual="/cached/warm" -->]',
    'html/disk/local' => 'from the disk',
    'html/errors/page' => 'our own page',
    'html/private' => '',
);

my $server = 'server { listen 127.0.0.1:%%PORT%%;';
for (
    ['a name that the policy lacks', "$server signed_urls_config policy.yaml; signed_urls_bucket medai; }", qr/no bucket "medai" for "signed_urls_bucket" in \S+nginx.conf:\d+/],
    ['a name that only another policy has', "$server signed_urls_config policy.yaml; signed_urls_bucket media; location / { signed_urls_config other.yaml; } }", qr/no bucket "media"/],
    ['a name with no policy anywhere', "$server signed_urls_bucket media; }", qr/no bucket "media"/],
    ['a misspelt variable', "$server return 200 \$signed_urls_bucket_paht; }", qr/unknown "signed_urls_bucket_paht" variable/],
    ['the directive in http', 'signed_urls_bucket media;', qr/not allowed here/],
) {
    my ($passes, $said) = $t->check($_->[1]);
    like $passes ? 'passes' : $said, $_->[2], "nginx -t refuses $_->[0]";
}

my $signing = join '', map {"\$signed_urls_bucket_$_"} qw(authorization date content_sha256 security_token);
$t->start(<<"END");
proxy_cache_path cache keys_zone=cache:1m;
proxy_cache_valid 200 206 404 1h;
upstream bucket { server 127.0.0.1:%%PORT_bucket%%; }
log_format signing '\$uri [$signing] \$http_x_request_id';
$server
    listen 127.0.0.1:%%PORT_h2%% http2;
    signed_urls_config policy.yaml;
    signed_urls_bucket media;
    access_log %%DIR%%/access.log signing;
    location / { include proxy; add_header X-Signing "[$signing]" always; add_header X-Origin \$http_origin; }
    location /cached/ { include proxy; proxy_cache cache; add_header X-Signing "[$signing]" always; }
    location /keyed/ { proxy_pass http://bucket\$signed_urls_bucket_path; proxy_cache cache; proxy_ignore_headers Set-Cookie; proxy_cache_key "keyed[$signing]"; }
    location /sliced/ { include proxy; proxy_cache cache; slice 8; proxy_set_header Range \$slice_range; }
    location /updated/ { include proxy; proxy_cache cache; proxy_cache_valid 200 1s; proxy_cache_use_stale updating; proxy_cache_background_update on; }
    location /return { return 200 "[$signing] \$signed_urls_bucket_host \$signed_urls_bucket_path \$signed_urls_bucket_key"; }
    location /set { set \$early "[$signing]"; include proxy; proxy_set_header X-Early \$early; }
    location /uploads/ { signed_urls_bucket uploads; include proxy; }
    location /monitor/ { signed_urls monitor; signed_urls_bucket uploads; include proxy; }
    location /off/ { signed_urls off; rewrite ^ /cached/warm break; include proxy; proxy_cache cache; }
    location /any/ { satisfy any; allow 127.0.0.1; include proxy; }
    location /none/ { satisfy any; deny all; include proxy; }
    location /login/ { auth_basic login; auth_basic_user_file users; error_page 401 = \@bucket; }
    location /again/ { error_page 403 = \@bucket; }
    location /method/ { include proxy; error_page 405 =200 \$uri; }
    location \@bucket { include proxy; }
    location /disk/ { signed_urls_bucket off; try_files \$uri \@bucket; }
    location /open/swap { try_files /private =404; include proxy; }
    location /ssi/ { signed_urls_bucket off; ssi on; ssi_types *; }
    location /mirror { mirror /cached/mirrored; mirror /mirror; include proxy; }
    location /auth { auth_request /cached/warm; include proxy; }
    location /after { signed_urls_bucket off; empty_gif; post_action /cached/after; }
    location /rewrite { rewrite ^ \$arg_to break; include proxy; }
    location /paged/ { include proxy; error_page 403 /errors/page; error_page 404 /status-403; }
    location /plain/ { signed_urls_bucket off; include proxy; proxy_cache cache; }
    location /failed/ { signed_urls_bucket uploads; include proxy; error_page 400 = /old\$uri; }
    location /static/ { signed_urls_bucket off; error_page 404 405 = /old\$uri; }
    location /old/ { internal; include proxy; }
    location /spliced/ {
        include proxy; proxy_cache cache; proxy_cache_valid 206 403 1h; slice 8; proxy_set_header Range \$slice_range;
        error_page 403 /errors/page; postpone_output 0;
    }
    location /small/ { signed_urls_bucket uploads; include proxy; client_max_body_size 1; add_header X-Signing "[$signing]" always; }
    location /range { signed_urls_bucket off; alias %%DIR%%/html/errors/page; error_page 416 = /open/page; }
    location /errors/ { signed_urls_bucket off; }
}
server {
    listen 127.0.0.1:%%PORT_bare%%;
    location / { signed_urls_bucket media; include proxy; proxy_cache cache; }
    location /disk/ { signed_urls_config policy.yaml; try_files \$uri \@bucket; }
    location /app/ { signed_urls_config policy.yaml; signed_urls_bucket media; include proxy; error_page 404 = \@app; }
    location /down/ {
        signed_urls_config policy.yaml; signed_urls_bucket media; error_page 502 = \@app;
        include snippets/signed-urls-bucket.conf; proxy_pass http://127.0.0.1:%%PORT_closed%%\$signed_urls_bucket_path;
    }
    location \@app { rewrite ^ /app break; proxy_pass http://bucket; }
    location /other/ { signed_urls_config other.yaml; try_files \$uri \@bucket; }
    location \@bucket { signed_urls_bucket media; include proxy; }
}
END

# Checks the client's status, and then the request lines that the bucket got, which must all be signed.
sub outcome_is {
    my ($request, $expected, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $response = $t->request(ref $request ? @$request : $request);
    # nginx's one worker has finished with this request's subrequests once it has served another.
    $t->request('/open/last');
    my @lines = map { ($_->{authorization} ? '' : 'unsigned ') . $_->{line} } grep { $_->{line} !~ m{/open/last} } bucket_requests($t);
    is join(', ', $response->{code}, @lines), $expected, $name;
    return $response;
}

subtest 'an admitted request is signed' => sub {
    outcome_is(link_to('/a'),           '200, GET /media/a',           'a valid link');
    outcome_is('/open/a',               '200, GET /media/open/a',      'a public path');
    outcome_is('/any/a',                '200, GET /media/any/a',       'another module admits it under satisfy any');
    outcome_is(link_to('/disk/remote'), '200, GET /media/disk/remote', 'try_files leads to the bucket');
    outcome_is(link_to('/disk/local'),  '200',                         'or finds the file on disk');
    outcome_is([link_to('/disk/remote'), port => 'bare'], '200, GET /media/disk/remote', 'the policy follows it into a location with none');
    outcome_is(link_to('/cached/warm'), '200, GET /media/cached/warm', 'a cache miss');
    outcome_is(link_to('/cached/warm'), '200',                         'but not a cache hit');
};

subtest 'no other request is signed, or reads the cache' => sub {
    outcome_is('/cached/warm', '403', 'no link');
    outcome_is(link_to('/cached/warm', expires => 1_700_000_000), '403', 'an expired link');
    outcome_is('/none/a',            '403', 'no module admits it under satisfy any');
    outcome_is('/again/a',           '403', 'the error page of a refusal');
    outcome_is(link_to('/login/a'),  '403', "the error page of another module's refusal");
    outcome_is('/open/swap',         '403', 'a public path that try_files turns into a protected one');
    outcome_is(link_to('/off/a'),    '403', 'a location with signed_urls off');
    outcome_is([link_to('/cached/warm'), port => 'bare'], '403', 'a location with no policy');
    outcome_is([link_to('/other/a'), port => 'bare'], '403', 'a policy that lacks the bucket');
    like outcome_is(link_to('/ssi/page'), '200', 'an SSI subrequest')->{body}, qr/^\[<html>.*403 Forbidden/s, 'which includes a refusal';
    outcome_is(link_to('/mirror'), '200, GET /media/mirror', 'a mirror subrequest, even for the same path');
    outcome_is(link_to('/auth'),   '403',                    'an auth_request subrequest');
    outcome_is(link_to('/after'),  '200',                    'a post_action');
    like $t->log, qr/not sent to bucket "media": \Q$_\E/, "the log says: $_" for 'no policy applies', 'it is a subrequest';
};

subtest 'the signing variables exist only in the upstream request' => sub {
    is $t->body(link_to('/return a')), '[] store.test /media/return%20a store.test/media/return%20a', 'return sees only the address';
    $t->request(link_to('/set'));
    is [bucket_requests($t)]->[0]{'x-early'}, '[]', 'set';
    is $t->request(link_to($_))->{'x-signing'}, '[]', "add_header for $_" for qw(/a /status-403 /cached/warm);
    $t->request(link_to('/keyed/a')) for 1, 2;
    like join('', map { slurp($_) } glob $t->dir . '/cache/*'), qr/^KEY: keyed\[\]$/m, 'proxy_cache_key';
    my $put = 'PUT ' . link_to('/small/a') . " HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n";
    my $client = $t->connect;
    print { $client->{socket} } "${put}2\r\nxx\r\n0\r\n\r\n";
    is join(' ', @{ $client->read_response('PUT') }{qw(code x-signing)}), '413 []', 'add_header for a body that is too large';
    $client = $t->connect;
    print { $client->{socket} } 'PUT ' . link_to('/uploads/aborted') . " HTTP/1.1\r\nHost: test\r\nContent-Length: 9\r\n\r\nx";
    close $client->{socket};
    wait_for('the log', sub { slurp($t->dir . '/access.log') =~ m{^/uploads/aborted }m });
    like slurp($t->dir . '/access.log'), qr{^/uploads/aborted \[-*\] }m, 'the log of an aborted upload';
    bucket_requests($t);
};

subtest 'a location that has the snippet and no bucket' => sub {
    outcome_is(link_to("/plain/$_"), "200, unsigned GET /plain/$_", "has a cache entry of its own for $_") for qw(a b);
};

subtest methods => sub {
    outcome_is([link_to('/a'), method => $_], '405', "$_ is not among the bucket's") for qw(PUT POST DELETE OPTIONS);
    outcome_is([link_to('/method/a'), method => 'PUT'], '403', 'and an error page does not make it a download');
    outcome_is([link_to('/uploads/a'), method => 'PUT', body => 'x'], '200, PUT /uploads/uploads/a', 'a listed method');
    outcome_is([link_to('/failed/status-400'), method => 'PUT', body => 'x'], '403, PUT /uploads/failed/status-400', 'a failed upload does not become a download');
    outcome_is([link_to('/static/a'), method => 'PUT', body => 'x'], '403', 'nor does one that another location refuses');
    outcome_is(link_to('/static/a'), '200, GET /media/old/static/a', 'a download may follow the same error page');
    outcome_is([link_to('/range'), headers => ['Range: bytes=99-']], '416, GET /media/open/page', 'the error page of a 416 is signed');
    outcome_is([link_to('/a'), body => 'x'], '400', 'a GET with a body');
    # curl would fail whenever the response comes before it has sent the body.
    my $http2 = SignedUrls::Http2->new($t->port('h2'), 65_535);
    is $http2->read_body($http2->get(link_to('/sliced/body'), 'localhost', 'x' x 5000)), '/media/sliced/body', 'an HTTP/2 GET with an undeclared body is served';
    is_deeply [map { $_->{'content-length'} // 'none' } bucket_requests($t)], [('none') x 3], 'and no slice is sent with that body';
    outcome_is(['/monitor/a', method => $_], "200, $_ /uploads/monitor/a", "monitor admits $_") for qw(GET HEAD);
    outcome_is(['/monitor/a', method => 'PUT', body => 'x'], '403', 'but not PUT');
    outcome_is([link_to('/monitor/a'), method => 'PUT', body => 'x'], '200, PUT /uploads/monitor/a', 'unless its link is valid');
};

subtest 'the viewer chooses the object and nothing else' => sub {
    outcome_is($_, '404', "no listing for $_") for '/open/', '/open/?list-type=2', '/open/a%2F', '/open/a%5C';
    outcome_is(link_to('/'), '404', 'no listing of the root');
    outcome_is(link_to('/rewrite') . '&to=/b', '200, GET /media/b', 'a rewrite chooses the object');
    outcome_is(link_to('/rewrite') . "&to=$_", '404', "but not one to $_") for qw(/a/ /. /a/./b /../other/a .example.com/a);
    outcome_is('/open/a?acl&versionId=1&response-content-type=text/html', '200, GET /media/open/a', 'the query is dropped');
    outcome_is('/open/a%3Facl%0D%0AX:%20y', '200, GET /media/open/a%3Facl%0D%0AX%3A%20y', 'and the path cannot add a query or a header');

    my @headers = map {"$_: from-client"} qw(X-Amz-Copy-Source x-amz-date X-Amz-Security-Token x-goog-acl Authorization Cookie
        X-Minio-Extract X-HTTP-Method-Override X-Forwarded-Host Origin X-Request-Id User-Agent Accept-Encoding), map {"X-Filler-$_"} 1 .. 30;
    my $own = 'authorization host line x-amz-content-sha256 x-amz-date x-amz-security-token';
    my $response = $t->request('/open/headers', headers => [@headers, 'Range: bytes=0-3', 'If-Match: "1"', 'Content-Type: a/b']);
    $t->request(link_to('/uploads/a'), method => 'PUT', body => 'x', headers => ['Content-Type: a/b', @headers]);
    $t->request(link_to('/sliced/headers'), headers => \@headers);
    my ($download, $upload, @slices) = bucket_requests($t);
    is_deeply [sort keys %$download],        [sort qw(range if-match), split ' ', $own],               'a download keeps its range and its condition';
    is_deeply [sort keys %$upload],          [sort qw(content-length content-type), split ' ', $own], 'an upload keeps its type';
    is_deeply [sort keys %{ $slices[-1] }], [sort 'range', split ' ', $own],                          'a later slice has only its range';
    is_deeply [grep {/from-client/} map { values %$_ } $download, $upload, @slices], [], 'no value is from the client';
    succeed(qw(curl -sf --http2-prior-knowledge), (map { ('-H', $_) } @headers), $t->base('h2') . '/open/h2');
    is join(' ', sort keys %{ [bucket_requests($t)]->[0] }), $own, 'the same holds for HTTP/2';
    is $response->{'x-origin'}, 'from-client', 'add_header still sees a header';
    like slurp($t->dir . '/access.log'), qr{^/open/headers \S+ from-client$}m, 'and so does the access log';
};

subtest "a request that leaves the bucket's location has its headers again" => sub {
    for my $path (qw(/app/status-404 /down/a)) {
        $t->request(link_to($path), port => 'bare', headers => ['Cookie: a=1', 'Authorization: Basic eA==']);
        is join(', ', @{ [bucket_requests($t)]->[-1] }{qw(cookie authorization)}), 'a=1, Basic eA==', $path;
    }
};

subtest "the bucket's own headers and errors stay behind" => sub {
    for my $path (qw(/a /cached/warm /status-403)) {
        is_deeply [grep {/^(x-amz|x-goog|set-cookie|location|strict-transport|alt-svc)/} keys %{ $t->request(link_to($path)) }], [], "no header of the store for $path";
    }
    is $t->body(link_to('/accel')), '/media/accel', 'X-Accel-Redirect is ignored';
    for ([400, 400], [403, 403], [404, 404], [503, 503], [301, 502], [307, 502], [401, 502], [444, 502]) {
        my ($sent, $shown) = @$_;
        like $t->request(link_to("$_/status-$sent"))->{body}, qr{\A<html>\s+<head><title>$shown }, "$sent for $_/ gets nginx's page for $shown" for '', '/cached';
    }
    like $t->log, qr/bucket "media" responded with 403 \(TestError\)/, "the error's code is logged";
    is $t->request(link_to('/paged/status-403'))->{body}, 'our own page', 'error_page applies';
    like $t->request(link_to('/paged/status-404'))->{body}, qr/\A<html>/, 'an error page in the bucket may fail too';
    bucket_requests($t);
    outcome_is(link_to('/cached/status-404'), '404', 'proxy_cache_valid applies to an error');
    is $t->body(link_to('/sliced/fails-later')), '/media/s', 'an error for a later slice ends the response';
    is $t->request(link_to('/spliced/fails-later'))->{body}, '/media/s', "with no error page in it, request $_" for 1, 2;
    is $t->request(link_to('/spliced/fails-later'), headers => ['Range: bytes=8-9'])->{code}, 403, 'a range in that slice gets the error';
    is $t->request(link_to('/spliced/fails-later'))->{body}, '/media/s', 'and does not cache it for the subrequests of others';

    my %bodies;
    wait_for('a background update', sub {
        $bodies{ $t->body(link_to('/updated/fails-later')) }++;
        $t->log =~ m{responded with 403.*subrequest: "/updated/};
    });
    $bodies{ $t->body(link_to('/updated/fails-later')) }++;
    is_deeply [keys %bodies], ['/media/updated/fails-later'], 'an error for a background update leaves the stale copy';
};

$t->stop;
my $written = join '', map { slurp($_) } glob $t->dir . '/{cache/*,access.log,error.log}';
like $written, qr{^KEY: store.test/media/cached/warm$}m, 'the cache key is the host and the path';
unlike $written, qr/\Q$_\E/, "no log or cache file has $_" for $SECRET, $TOKEN, 'Signature=';
done_testing;
