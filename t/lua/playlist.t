#!/usr/bin/env perl

# The playlist filter beside Lua, which edits the list of headers that the filter has cut up.
# It needs Debian's nginx, for Debian's Lua module.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Rewritten;
use SignedUrls::Sign;

my $original = playlist(5000);
my $t = SignedUrls::Nginx->new(main => join ' ', map {"load_module /usr/lib/nginx/modules/$_.so;"} qw(ndk_http_module ngx_http_lua_module));
$t->write('policy.yaml' => $POLICY, 'html/v/main.m3u8' => $original, 'html/v/words.m3u8' => 'no playlist', 'html/v/502.html' => 'the error page');

# It clears and adds the headers that the query lists, in that order.
my $edit = <<'END';
for name in (ngx.var.arg_clear or ""):gmatch("[^,]+") do ngx.req.clear_header("X-" .. name) end
for name in (ngx.var.arg_add or ""):gmatch("[^,]+") do ngx.req.set_header("X-" .. name, name) end
END
my $proxy = 'proxy_pass http://127.0.0.1:%%PORT_source%%; gzip on; gzip_types *; gzip_http_version 1.0;';
my $lines = 'for line in io.lines("%%DIR%%/html/v/main.m3u8") do';
$t->start(servers(
    after   => "access_by_lua_block { $edit } $proxy",
    before  => "rewrite_by_lua_block { $edit } $proxy",
    range   => 'access_by_lua_block { ngx.req.set_header("Range", "bytes=0-3") }',
    refused => 'access_by_lua_block { ngx.exit(403) }',
    written => "content_by_lua_block { $lines ngx.say(line) ngx.flush(true) end }",
    ended   => "content_by_lua_block { $lines ngx.say(line) end ngx.eof() ngx.sleep(0.05) }",
    exited  => "content_by_lua_block { $lines ngx.say(line) end ngx.sleep(0.001) ngx.exit(200) }",
    broken  => 'content_by_lua_block { ngx.say("#EXTM3U") ngx.say("seg-1.ts") ngx.flush(true) ngx.exit(ngx.ERROR) }',
    zipped  => 'error_page 502 /v/502.html; content_by_lua_block { ngx.header.content_encoding = "gzip" ngx.say("a") ngx.say("b") }',
    filter  => 'header_filter_by_lua_block { ngx.header.content_length = nil } body_filter_by_lua_block { ngx.arg[1] = ngx.arg[1]:gsub("seg", "part") }',
) . <<'END');
server {
    listen 127.0.0.1:%%PORT_source%%;
    header_filter_by_lua_block {
        local names = {}
        for name in ngx.req.raw_header(true):gmatch("([%w-]+): ") do
            if name ~= "Host" and name ~= "Connection" then names[#names + 1] = name end
        end
        ngx.header["X-Seen"] = table.concat(names, " ")
    }
}
END

my $link = cloudflare(path => '/v/main.m3u8', expires => time + 3600);

# Numbers stand for headers that stay, and letters for conditions.
my %conditions = (r => 'Range: bytes=1-', e => 'Accept-Encoding: gzip', i => 'If-None-Match: *');
for my $sent (['e'], [qw(e r i)], [qw(1 e)], [qw(e 1)], [qw(1 r 2 e 3 i)], [qw(e 1 2 3 r 4 5 6)], [1 .. 19, 'r', 'e', 20 .. 39, 'i', 40 .. 44]) {
    my @kept = grep {/\d/} @$sent;
    for my $host (qw(after before)) {
        my (@got, @wanted);
        for my $cleared ([], \@kept, [reverse @kept], [grep { $_ % 2 } @kept], [grep { $_ % 3 == 2 } @kept]) {
            for my $added ([], [101], [101 .. 125]) {
                my $target   = "http://$host$link&clear=" . join(',', @$cleared) . '&add=' . join ',', @$added;
                my $response = $t->request($target, version => '1.0', host => undef, headers => [map { $conditions{$_} // "X-$_: $_" } @$sent]);
                my %is_gone  = map { $_ => 1 } @$cleared;
                push @got, [$response->{'x-seen'} // '', scalar(() = unzipped($response->{body}) =~ /su-grant/g)];
                push @wanted, [join(' ', map {"X-$_"} grep { !$is_gone{$_} } @kept, @$added), 5000];
            }
        }
        is_deeply \@got, \@wanted, "Lua edits the headers $host the conditions are hidden: @$sent";
    }
}

my $connection = $t->connect;
is_rewritten $t, $_, $connection->request($link, host => $_), $original, "Lua: $_" for qw(range written ended exited);
is_rewritten $t, 'filter', $connection->request($link, host => 'filter'), $original =~ s/seg/part/gr, "Lua's body filter comes first";
is join(' ', @{ $connection->request(cloudflare(path => '/v/words.m3u8'), host => 'range') }{qw(code body)}), '200 no playlist', "Lua's Range cuts no other body either";
is $connection->request($link, host => 'refused')->{code}, 403, "Lua's refusal stands";
is $connection->request($link, host => 'broken')->{code}, 0, 'a playlist that Lua breaks off is not sent';

is $t->request($link, host => 'zipped')->{code}, 0, 'a compressed playlist from a script closes the connection, with or without an error page';

$t->stop;
done_testing;
