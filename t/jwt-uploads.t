#!/usr/bin/env perl

# A JWT's maxBodySize and contentType.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Jwt;
use SignedUrls::Leaks qw(kill_workers);
use SignedUrls::Nginx;

my $t   = SignedUrls::Nginx->new;
my $dir = $t->dir;
$t->write('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET }", 'html/sorry' => 'too large')->start(<<'END');
client_max_body_size 0;
dav_methods PUT;
create_full_put_path on;
proxy_http_version 1.1;
log_format status '$status';
server {
    listen 127.0.0.1:%%PORT%%;
    listen 127.0.0.1:%%PORT_h2%% http2;
    access_log %%DIR%%/status.log status;
    location / { signed_urls_config policy.yaml; }
    location /small/ { signed_urls_config policy.yaml; client_max_body_size 100; }
    location /buffered/ { signed_urls_config policy.yaml; proxy_pass http://127.0.0.1:%%PORT_store%%; }
    location /unbuffered/ { signed_urls_config policy.yaml; proxy_request_buffering off; proxy_pass http://127.0.0.1:%%PORT_store%%; }
    location /named/ { signed_urls_config policy.yaml; try_files /absent @unchecked; }
    location @unchecked { signed_urls off; }
    location /redirected/ { signed_urls_config policy.yaml; try_files /absent /inner$uri; }
    location /inner/ { internal; alias %%DIR%%/html/; }
    location /mirrored/ { signed_urls_config policy.yaml; mirror /copy; proxy_pass http://127.0.0.1:%%PORT_store%%; }
    location /copy { return 204; }
    location /any/ { signed_urls_config policy.yaml; satisfy any; deny all; }
    location /page/ { signed_urls_config policy.yaml; error_page 413 /sorry; }
    location /proxied-page/ { signed_urls_config policy.yaml; error_page 413 /app-sorry; }
    location = /app-sorry { proxy_pass http://127.0.0.1:%%PORT_store%%/sorry; }
    location /retried/ { signed_urls_config policy.yaml; error_page 413 = @again; }
    location @again {}
    location /monitor/ { signed_urls_config policy.yaml; signed_urls monitor; }
}
server { listen 127.0.0.1:%%PORT_store%%; }
END

my %PROTOCOLS = (
    'HTTP/1.1'              => sub { ('-T', "$dir/body", $t->base . $_[0]) },
    'HTTP/1.1, chunked'     => sub { ('-T', '-', '-H', 'Expect:', $t->base . $_[0]) },
    'HTTP/2'                => sub { ('--http2-prior-knowledge', '-T', "$dir/body", $t->base('h2') . $_[0]) },
    'HTTP/2, with no length' => sub { ('--http2-prior-knowledge', '-T', '-', $t->base('h2') . $_[0]) },
);
my $count = 0;

# Uploads $size bytes. Returns the status, and the size of what was stored. The status comes from the
# log, because some versions of curl drop an HTTP/2 response that arrives before the body has been sent.
sub upload {
    my ($protocol, $folder, $size, $limit) = @_;
    my ($path, $body) = ("/$folder/" . ++$count, 'x' x $size);
    $t->write(body => $body);
    my @request = $PROTOCOLS{$protocol}->(limited($path, maxBodySize => $limit));
    truncate "$dir/status.log", 0;
    run({ input => $body }, qw(curl -s -m 100), @request);
    wait_for('the log', sub { -s "$dir/status.log" });
    return slurp("$dir/status.log") =~ s/\n/ /r . (-e "$dir/html$path" ? -s _ || 0 : 'nothing');
}

for my $protocol (sort keys %PROTOCOLS) {
    for my $folder (qw(dav buffered unbuffered named redirected mirrored any)) {
        is upload($protocol, $folder, 102_400, '100k'), '201 102400',  "$protocol, $folder: a body of exactly maxBodySize";
        is upload($protocol, $folder, 102_401, '100k'), '413 nothing', "$protocol, $folder: one byte more";
    }
    is upload($protocol, 'dav',     11,  10),   '413 nothing', "$protocol: a body that arrives with the headers";
    is upload($protocol, 'dav',     1,   0),    '413 nothing', "$protocol: 0 allows no body";
    is upload($protocol, 'small',   101, '1m'), '413 nothing', "$protocol: client_max_body_size is never raised";
    is upload($protocol, 'monitor', 11,  10),   '201 11',      "$protocol: monitor refuses nothing";
    like upload($protocol, 'retried', 300_000, '100k'), qr/ nothing$/, "$protocol: an error page cannot store the body";
}
like $t->log, qr/signed_urls: the request body is larger than the token's maxBodySize of 102400 bytes/, 'the log gives the cause';
is_deeply [glob "$dir/temp-client_body/*"], [], 'no temporary file is left';

my $link = limited('/page/a', maxBodySize => 10);
is_deeply [@{ $t->request($link, method => 'PUT', body => 'x' x 11) }{qw(code body)}], [413, 'too large'], 'error_page applies';
is $t->request(limited('/proxied-page/a', maxBodySize => 10), method => 'PUT', body => 'x' x 11)->{body}, 'too large', 'and can be proxied';
is $t->request(limited('/a', maxBodySize => 10), method => 'PUT', headers => ['Content-Length: 11', 'Expect: 100-continue'])->{code}, 413,
    'a declared length is refused before the body is sent';
my $connection = $t->connect;
$connection->request(limited('/first', maxBodySize => 10), method => 'PUT', body => 'x');
is $connection->request(limited('/second'), method => 'PUT', body => 'x' x 11)->{code}, 201, "a limit does not last into the connection's next request";

for (
    ['image/png',       201, 'image/png'],
    ['Image/PNG; a=b',  201, 'IMAGE/png ; charset=utf-8'],
    ['image/*',         201, 'image/jpeg'],
    ['video/mp4',       201, 'video/mp4; codecs="a,b"'],
    ['image/png',       403, 'image/pngx'],
    ['image/png',       403, 'image/*'],
    ['image/*',         403, 'text/html'],
    ['image/*',         403, 'image/'],
    ['image/*',         403, 'image/png, text/html'],
    ['image/*',         403, 'image/png; a="\\"", text/html'],
    ['image/*',         403, 'image/png', 'text/html'],
    ['image/*',         403, 'text/html', 'image/png'],
    ['image/*',         403],
) {
    my ($range, $code, @sent) = @$_;
    my $response = $t->request(limited('/typed/' . ++$count, contentType => $range), method => 'PUT', body => 'x', headers => [map {"Content-Type: $_"} @sent]);
    is "$response->{code} $response->{'x-status'}", $code == 201 ? '201 valid' : '403 out_of_scope', "contentType $range, and [@sent]";
}
$t->verdict_is(limited('/sorry', contentType => 'image/png', maxBodySize => 0), 'valid', 'a GET is not an upload');

# nginx starts a new chain of body filters before it finds that a certificate is missing.
$t->write('nginx.conf' => slurp("$dir/nginx.conf") =~ s/^server \{/server { listen 127.0.0.1:%%PORT_tls%% ssl; }\nserver {/mr);
ok !$t->reload, 'a reload fails';
$t->{expected} = 'exited on signal 9';
kill_workers($t);
is upload('HTTP/1.1, chunked', 'dav', 300_000, 10), '413 nothing', 'a worker that is started after that still counts the body';

$t->stop;
done_testing;
