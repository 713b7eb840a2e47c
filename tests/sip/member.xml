<?xml version="1.0" encoding="UTF-8"?>
<!-- A member who answers, and whose BYE then crosses the re-INVITE that tells it of an emergency. -->
<scenario name="member">
  <recv request="INVITE" rrs="true"/>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:];tag=member[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:member@[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 127.0.0.1
      s=-
      c=IN IP4 127.0.0.1
      t=0 0
      m=audio [sink] RTP/AVP 97
      a=rtpmap:97 AMR-WB/16000
      a=rtcp:[sink]
      m=application [sink] udp MCPTT
      a=fmtp:MCPTT mc_queueing
  ]]></send>
  <recv request="ACK"/>
  <recv request="INVITE">
    <action>
      <ereg regexp="mcpttBoolean>true" search_in="body" check_it="true" assign_to="emergency"/>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="relay"/>
      <ereg regexp=".*" search_in="hdr" header="To:" assign_to="member"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [routes]
      From:[$member]
      To:[$relay]
      Call-ID: [call_id]
      CSeq: 1 BYE
      Max-Forwards: 70
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <Reference variables="emergency"/>
</scenario>
